// A study as one would write it by hand for a GPU: a thread for each trial, with its state in
// registers. It draws jaxasp's numbers, so that the two curves can be compared. Define TAPS, and
// RLS or not. Compiled as C++, it takes the trials one after another.

#ifndef __CUDACC__
#include <math.h>
#define __device__
#endif

struct Words { unsigned first, second; };
struct Pair { float first, second; };

__device__ inline Words threefry(Words key, unsigned x, unsigned y) {
  const unsigned keys[] = {key.first, key.second, key.first ^ key.second ^ 0x1BD11BDAu};
  const int turns[] = {13, 15, 26, 6, 17, 29, 16, 24};
  x += keys[0], y += keys[1];
#pragma unroll
  for (int i = 0; i < 20; i++) {
    x += y, y = (y << turns[i % 8] | y >> (32 - turns[i % 8])) ^ x;
    if (i % 4 == 3) x += keys[(i / 4 + 1) % 3], y += keys[(i / 4 + 2) % 3] + i / 4 + 1;
  }
  return {x, y};
}

__device__ inline Pair normals(Words key, unsigned stream, unsigned row, unsigned column) {
  Words bits = threefry(key, row, column + (stream << 28));
  float size = ((bits.first >> 1) + 0.5f) / 2147483648.f;
  float angle = (((bits.second >> 1) + 0.5f) / 2147483648.f - 0.5f) * 3.14159265f;
  float radius = sqrtf(-2 * logf(size)) * (bits.first & 1 ? 1 : -1);
  return {radius * cosf(angle), radius * sinf(angle)};
}

__device__ inline void fill(float (&x)[TAPS], Words key, unsigned row) {
  const int half = (TAPS + 1) / 2;
#pragma unroll
  for (int i = 0; i < half; i++) {
    Pair pair = normals(key, 0, row, i);
    x[i] = pair.first;
    if (half + i < TAPS) x[half + i] = pair.second;
  }
}

// Adds a value of each thread to a sum.
__device__ inline void add(float* sum, float value) {
#ifdef __CUDACC__
#pragma unroll
  for (int distance = 16; distance; distance /= 2) value += __shfl_xor_sync(~0u, value, distance);
  if (threadIdx.x % 32 == 0) atomicAdd(sum, value);
#else
  *sum += value;
#endif
}

#define EACH(i) _Pragma("unroll") for (int i = 0; i < TAPS; i++)

// `sums` has two rows of steps: of the squared errors, and of their squares.
__device__ inline void trial(unsigned index, int steps, float first, float second, float* sums) {
  Words key = threefry({0, 0}, 0, index);
  float plant[TAPS], past[TAPS], row[TAPS], w[TAPS] = {}, norm = 0;
  fill(plant, key, 0), fill(past, key, 2);
  EACH(i) norm += plant[i] * plant[i];
  EACH(i) plant[i] /= sqrtf(norm), row[i] = past[(2 * TAPS - 2 - i) % TAPS];
#if RLS
  float P[TAPS][TAPS] = {};
  EACH(i) P[i][i] = 1 / second;
#endif
  for (int step = 0; step < steps; step++) {
    Pair drawn = normals(key, 2, step, 0);
    EACH(i) row[TAPS - 1 - i] = i < TAPS - 1 ? row[TAPS - 2 - i] : drawn.first;
    float desired = 0.0316227766f * drawn.second, output = 0;
    EACH(i) desired += row[i] * plant[i], output += row[i] * w[i];
    float error = desired - output;
#if RLS
    float direction[TAPS] = {}, variance = first, growth = 1 / first;
    EACH(i) EACH(j) direction[i] += P[i][j] * row[j];
    EACH(i) variance += row[i] * direction[i];
    float scale = 1 / variance;
    EACH(i) w[i] += direction[i] * (scale * error);
    EACH(i) EACH(j) P[i][j] = (P[i][j] - direction[i] * direction[j] * scale) * growth;
#else
    float energy = second;
    EACH(i) energy += row[i] * row[i];
    float scale = first * error / energy;
    EACH(i) w[i] += scale * row[i];
#endif
    add(sums + step, error * error), add(sums + steps + step, error * error * error * error);
  }
}

#ifdef __CUDACC__
// The trials must fill their blocks. Each block adds to one of `copies` pairs of rows.
extern "C" __global__ void study(int copies, int steps, float first, float second, float* sums) {
  float* own = sums + blockIdx.x % copies * 2 * steps;
  trial(blockIdx.x * blockDim.x + threadIdx.x, steps, first, second, own);
}
#else
extern "C" void study(int trials, int steps, float first, float second, float* sums) {
  for (int index = 0; index < trials; index++) trial(index, steps, first, second, sums);
}
#endif

"""Echo removed by EchoCanceller's defaults and by SpeexDSP, with 4096 taps at 16 kHz.

Each figure is in dB over the second half of a recording. SpeexDSP high-passes its output, so the
microphone and jaxasp's output pass through the same filter. With a second speaker, a figure counts
all that is not that speaker, so any harm to the voice counts as echo. Each synthetic case is drawn
several times, with other rooms, noise and orders of the utterances.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import echo_scenes as scenes
import matplotlib.pyplot as plt
import numpy as np
import soundfile
from common import options, race, save
from echo_scenes import RATE, TAPS, Scene, high_pass, random_room, record

import jaxasp as asp


def cancel(scene):
    far, near = (signal.astype(np.float32) for signal in scene[:2])
    return np.asarray(asp.adapt(asp.EchoCanceller(), far, near, TAPS).error)


def cancel_command(scene):
    """The command also searches for the delay, and clips at full scale as SpeexDSP does."""
    with tempfile.TemporaryDirectory() as folder:
        far, near, output = (Path(folder, f"{name}.wav") for name in ("far", "near", "output"))
        soundfile.write(far, scene.reference, RATE)
        soundfile.write(near, scene.microphone, RATE)
        command = [sys.executable, "-m", "jaxasp", "cancel", far, near, "-o", output]
        subprocess.run(command, check=True, capture_output=True)
        return soundfile.read(output)[0]


def cases(rng, voices, seminar):
    """One draw of every synthetic case. The last voice is the second speaker's."""
    length = sum(map(len, voices))

    def speech(count=3):
        return np.resize(np.concatenate([voices[i] for i in rng.permutation(count)]), length)

    def talk(room, level):
        return record(rng, speech(2), room, speaker=voices[2], speaker_db=level)

    room = seminar[:TAPS]
    return {
        "seminar room, cut to 4096 taps": record(rng, speech(), room),
        "seminar room, whole tail": record(rng, speech(), seminar),
        "seminar room, cut, 5 times as long": record(rng, np.tile(speech(), 5), room),
        "random rooms": record(rng, speech(), random_room(rng)),
        "random rooms, noise 15 dB down": record(rng, speech(), random_room(rng), noise_db=15),
        "second speaker, as loud": talk(room, 0),
        "second speaker, 10 dB louder": talk(random_room(rng), 10),
        "second speaker, 10 dB softer": talk(random_room(rng), -10),
        "another room at half time": record(rng, speech(), room, later_room=random_room(rng)),
        "path 3 samples longer then": record(rng, speech(), room, later_room=np.pad(room, (3, 0))),
    }


def report(name, draws, speex):
    heard, outputs = [s.high_passed() for s in draws], [high_pass(cancel(s)) for s in draws]
    ours = np.array([scene.reduction(out) for scene, out in zip(heard, outputs, strict=True)])
    line = f"{name:35}{ours.mean():7.1f}"
    if speex:
        theirs = np.array([h.reduction(speex(s)) for h, s in zip(heard, draws, strict=True)])
        line += f"{theirs.mean():10.1f}{np.mean(ours - theirs):11.1f}{np.min(ours - theirs):12.1f}"
    if draws[0].speaker is not None:
        gains = [scene.speaker_gain(out) for scene, out in zip(heard, outputs, strict=True)]
        line += f"   speaker's level {max(gains, key=abs):+.2f} dB at worst"
    print(line, flush=True)


def report_devices(folder, speex):
    def show(name, figures):
        print(f"{name:35}" + "".join(f"{x:10.2f}" for x in figures), flush=True)

    def heading(text):
        print(f"{text:35}   command     adapt" + "  SpeexDSP" * bool(speex))

    recordings = scenes.pairs(folder, "*")
    ours = {name: [cancel_command(scene), cancel(scene)] for name, scene in recordings.items()}
    theirs = {name: [speex(scene)] if speex else [] for name, scene in recordings.items()}

    def judged(name, measure):
        return [*map(measure, map(high_pass, ours[name])), *map(measure, theirs[name])]

    heading("dB removed on real devices")
    devices = [name for name in recordings if name.startswith("far_")]
    removed = [judged(name, recordings[name].high_passed().reduction) for name in devices]
    for name, figures in zip(devices, removed, strict=True):
        show(name, figures)
    for name, summary in ("median", np.median), ("mean", np.mean), ("worst", np.min):
        show(name, summary(removed, axis=0))
    heading("near voice over all else, dB")
    for name, scene in scenes.with_known_echo(folder).items():
        show(name, judged(name, scene.high_passed().voice_to_rest))
    heading("loudest 0.25 s over the microphone")
    for name, scene in recordings.items():
        heard = scene.high_passed()
        show(name, [*map(scene.overshoot, ours[name]), *map(heard.overshoot, theirs[name])])


def draw(shown, speex):
    figure, axes = plt.subplots(len(shown), figsize=(9, 2.6 * len(shown)), layout="constrained")
    for ax, (name, scene) in zip(axes, shown.items(), strict=True):
        heard = scene.high_passed()
        curves = {"Microphone": heard.microphone, "jaxasp": high_pass(cancel(scene))}
        if speex:
            curves["SpeexDSP"] = speex(scene)
        for label, signal in curves.items():
            rest = signal - (0 if heard.speaker is None else heard.speaker)
            power = np.mean(rest[: len(rest) // 1600 * 1600].reshape(-1, 1600) ** 2, axis=1)
            ax.plot(np.arange(len(power)) * 1600 / RATE, 10 * np.log10(power + 1e-12), label=label)
        ax.set(title=name, ylabel="Echo and noise (dB)")
    axes[-1].set_xlabel("Time (s)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


data = Path(__file__).resolve().parents[3] / "shared" / "data"
args = options(
    __doc__,
    audio={"type": Path, "default": data / "audio", "help": "folder of the speech and room"},
    devices={
        "type": Path,
        "default": data / "echo",
        "help": "folder of far_NAME_reference.wav and far_NAME_microphone.wav",
    },
    draws={"type": int, "default": 10, "help": "how often each synthetic case is drawn"},
    seed={"type": int, "default": 100},
)
rng, speex, has_audio = np.random.default_rng(args.seed), scenes.load_speex(), args.audio.is_dir()
if not speex:
    print("SpeexDSP (libspeexdsp1) is not installed, so its columns are skipped.")
devices = {} if args.quick else scenes.pairs(args.devices, "far_*")
if not devices:
    print(f"No far_NAME_reference.wav is read from {args.devices}, so real devices are skipped.")
if has_audio and not args.quick:
    voices, seminar = scenes.utterances(args.audio), scenes.seminar_room(args.audio)
    real = scenes.real_pair(args.audio)
    half = len(real.microphone) // 2
    speaker = np.pad(np.resize(voices[2], half), (len(real.microphone) - half, 0))
    speaker *= real.microphone.std() / voices[2].std()
    talking = Scene(real.reference, real.microphone + speaker, speaker)
    table = {"drifting device": [real], "drifting device, second speaker": [talking]}
else:
    print("The recordings are not used: noise bursts and a random room stand in for them.")
    voices = [scenes.babble(rng, 1 if args.quick else 4) for _ in range(3)]
    seminar, table = random_room(rng), {}
for _ in range(1 if args.quick else args.draws):
    for name, scene in cases(rng, voices, seminar).items():
        table.setdefault(name, []).append(scene)

if devices:
    report_devices(args.devices, speex)
print(f"{'dB removed':35} jaxasp" + "  SpeexDSP  mean lead  least lead" * bool(speex))
for name, draws in table.items():
    report(name, draws, speex)
scene = table["random rooms"][0]
contenders = {"jaxasp": lambda: cancel(scene)} | (
    {"SpeexDSP": lambda: speex(scene)} if speex else {}
)
for name, seconds in race(contenders, 1 if args.quick else 5)[0].items():
    print(f"{name}: {len(scene.reference) / RATE / seconds:.0f} times real time, once compiled.")
shown = next(iter(table)), "second speaker, as loud", "another room at half time"
save(draw({name: table[name][0] for name in shown}, speex), args.output, "echo")

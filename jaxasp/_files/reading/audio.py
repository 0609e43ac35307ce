"""Audio files, through libsndfile."""

import collections
import functools
import io
import re
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxasp._core.arrays import warn
from jaxasp._files.reading.recording import Recording, Source

if TYPE_CHECKING:
    from soundfile import SoundFile

# A table's first name may begin as some of these do, so each also has a byte that no text has.
SIGNATURE = re.compile(
    rb"(RIF[FX]|RF64|BW64).{4}WAVE|riff.\x91|fLaC[\0\x80]|OggS\0|caff\0|\.snd\0|dns\..\0|ID3[\2-\4]"
    rb"|FORM.{4}(AIF[FC]|8SVX|16SV)|NIST_1A\n|Creative Voice F|PVF1\n|ALawSoundFile\*"
    rb"|( paf|fap )\0|2BIT.{8}[\0\xff]|\x64\xa3[\1-\4]\0|\0[\1-\4]\xa3\x64",
    re.DOTALL,
)
SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".au", ".caf", ".w64")
_BLOCK = 2**13  # samples


class Audio(Recording):
    """Samples are scaled so that full scale is 1. They are read from the file on demand."""

    unit = "channel"

    def __init__(self, path: str, content: bytes | None) -> None:
        self.path, self._content = path, content
        with self._open() as file:
            self.rate, self.audio_format = file.samplerate, file.subtype
            self._length, channels, log = file.frames, file.channels, file.extra_info
            is_sphere = file.format == "NIST"
        if not 0 < self._length < 2**62:
            raise ValueError(f"{path} holds no samples, or does not say how many. Export it again.")
        if _logs_a_cut(log) or (is_sphere and self._sphere_length() > self._length):
            warn(f"{path} is shorter than its header says; it ends after {self._length} samples.")
        self.names = [("left",), ("right",)] if channels == 2 else [()] * channels
        self.numeric = list(range(channels))

    def source(self, columns: Sequence[int], missing: Collection[int] = ()) -> Source:
        tape = _Tape(self._open, self._length, list(columns))

        def fetch(start: int, stop: int) -> np.ndarray:
            if len(samples := tape.read(start, stop)) < stop - start:
                raise ValueError(
                    f"{self.path} is damaged between samples {min(start, tape.end) + 1} and "
                    f"{stop}. Export it again."
                )
            return self.checked(samples, columns, missing, lambda i: f"sample {start + i + 1}")

        return Source(self._length, len(columns), fetch)

    def _sphere_length(self) -> int:
        """What a SPHERE header states, which libsndfile does not check; or else 0."""
        with io.BytesIO(self._content) if self._content else open(self.path, "rb") as file:
            count = re.match(rb"NIST_1A.*?sample_count -i (\d+)", file.read(1024), re.DOTALL)
        return int(count[1]) if count else 0

    def _open(self) -> "SoundFile":
        import soundfile

        try:
            return _forward_only()(io.BytesIO(self._content) if self._content else self.path)
        except soundfile.LibsndfileError as error:
            raise ValueError(
                f"{self.path} is not audio that can be read ({error.error_string.strip(' .')}). "
                "Export it again as WAV or FLAC."
            ) from None


def _logs_a_cut(log: str) -> bool:
    if sizes := re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", log):
        return int(sizes[2]) < int(sizes[1]) < 2**31 - 2**16  # streams state a huge size
    return bool(re.search("be a truncated file|lacks an end-of-stream bit", log))


@functools.cache
def _forward_only() -> "type[SoundFile]":
    import soundfile

    class ForwardOnly(soundfile.SoundFile):
        def seekable(self) -> bool:  # or it would seek after every read
            return False

    return ForwardOnly


class _Tape:
    """Reads only forward, since a seek in compressed audio may land on other samples.

    It keeps the latest blocks. For anything earlier it starts again, and then keeps more.
    """

    def __init__(
        self, open_file: Callable[[], "SoundFile"], length: int, columns: list[int]
    ) -> None:
        self._open, self._length, self._columns = open_file, length, columns
        self._blocks: collections.deque[np.ndarray] = collections.deque()
        self._file: Any = None
        self._start, self.end, self._kept = 0, 0, 4 * _BLOCK

    def read(self, start: int, stop: int) -> np.ndarray:
        """Fewer samples than were asked for, if the file is damaged."""
        if start == stop:
            return np.zeros((0, len(self._columns)))
        if self._file is None or start < self._start:
            self._kept *= 2 if start else 1
            self._file, self._start, self.end = self._open(), 0, 0
            self._blocks.clear()
        while self.end < stop and not self._file.closed:
            self._advance()
            while self._start + _BLOCK <= min(start, self.end - self._kept):
                self._start += len(self._blocks.popleft())
        firsts = range(self._start, stop, _BLOCK)
        pairs = zip(firsts, self._blocks, strict=False)
        parts = [block[max(start - first, 0) : stop - first] for first, block in pairs]
        return np.concatenate([np.zeros((0, len(self._columns))), *parts])

    def _advance(self) -> None:
        try:
            block = self._file.read(min(_BLOCK, self._length - self.end), always_2d=True)
        except RuntimeError:
            return self._file.close()
        self._blocks.append(block[:, self._columns])
        self.end += len(block)
        if len(block) < _BLOCK or self.end == self._length:
            self._file.close()

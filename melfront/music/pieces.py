"""Pieces of music and their labels, read from disk."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from melfront.audio import AudioError, decode, read, read_blocks
from melfront.corpus.inputs import audio_files, text
from melfront.messages import warn
from melfront.music.labels import Segment, parse_line
from melfront.music.profiles import HOP, SAMPLE_RATE
from melfront.music.study import Piece

_MOST_SAMPLES = 1 << 28  # of all channels: 50 minutes of CD stereo. A piece is held whole


def _audio_files(inputs: Iterable[Path]) -> list[str]:
    files = []
    for path in inputs:
        if not path.exists():
            raise ValueError(f"there is no file or folder {path}")
        if not (found := list(audio_files(path)) if path.is_dir() else [str(path)]):
            raise ValueError(f"{path} holds no audio files")
        files += found
    return files


def read_pieces(inputs: Iterable[Path]) -> Iterator[Piece]:
    """Each file with its own channels and rate."""
    for path in _audio_files(inputs):
        try:
            with decode(path) as audio:
                blocks, count = [np.zeros((0, audio.channels), np.float32)], 0
                for block in audio.blocks:
                    blocks.append(block)
                    if (count := count + block.size) > _MOST_SAMPLES:
                        raise AudioError(f"it has over {_MOST_SAMPLES} samples, the limit for one piece: split it")
                    if not np.isfinite(block).all():
                        raise AudioError("it holds samples that are NaN or infinite")
        except AudioError as error:
            raise AudioError(f"{path}: {error}") from None
        yield path, np.concatenate(blocks), audio.rate


def stream_piece(path: Path) -> Iterator[Tensor]:
    """Mono at 11,025 Hz, a block at a time."""
    try:
        for block in read_blocks(path, SAMPLE_RATE):
            yield torch.from_numpy(block)
    except AudioError as error:
        raise AudioError(f"{path}: {error}") from None


def read_lab(path: Path) -> list[Segment]:
    segments = []
    for place, line in text.numbered_lines(path):
        try:
            segments.append(parse_line(line))
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
    if not segments:
        raise ValueError(f"{path} holds no labels")
    return segments


def _lab_beside(audio: str) -> Path | None:
    names = (Path(stem + suffix) for stem in (os.path.splitext(audio)[0], audio) for suffix in (".lab", ".LAB", ".Lab"))
    return next(filter(Path.is_file, names), None)


def read_annotated(folder: Path) -> Iterator[tuple[Tensor, list[Segment]]]:
    """Each piece that has a .lab beside it. All labels are read first, so that a fault in one shows at once."""
    labs = {audio: _lab_beside(audio) for audio in _audio_files([folder])}
    if not (labels := {audio: read_lab(lab) for audio, lab in labs.items() if lab}):
        raise ValueError(f"no audio in {folder} has a .lab file beside it, such as {Path(next(iter(labs))).stem}.lab")
    for audio in labs:
        wave = torch.from_numpy(read(audio, SAMPLE_RATE)) if audio in labels else None
        if wave is not None and len(wave) >= 2 * HOP and wave.any():
            if (last := max(segment.start for segment in labels[audio])) > len(wave) / SAMPLE_RATE + 1:
                warn(f"{labs[audio]} has a label at {last:g} s, past the end of its audio")
            yield wave, labels[audio]
        else:
            cause = "it has no .lab file beside it" if wave is None else "it is silent or too short"
            warn(f"{audio} is left out, as {cause}")

"""Naming what a player heeds in a clip, and will not find in its result."""

from typing import Any, BinaryIO, cast

import av
from av.container import InputContainer

from lowlight_torch.cli.clips.containers import Container
from lowlight_torch.cli.clips.log import logged
from lowlight_torch.cli.clips.reader import NO_DECODERS, Reader, open_clip
from lowlight_torch.cli.clips.writer import Writer

# PyAV can give an encoder none of these, and only some encoders take the first.
_SIDE_DATA = {
    "A53_CC": "its closed captions",
    "DOVI_RPU_BUFFER": "its Dolby Vision data",
    "ICC_PROFILE": "its colour profile",
    "SPHERICAL": "its 360-degree mark",
    "STEREO3D": "its stereo mark",
}


def losses(reader: Reader, file: BinaryIO, container: Container, writer: Writer) -> set[str]:
    """Notes on the finished `file`. A muxer drops in silence what it cannot hold, so it is read."""
    lost = _marks(reader.side_data)
    with (
        reader.opened(glance=True) as (source, _),
        open_clip(file, container, NO_DECODERS) as result,
    ):
        if writer.has_captions:
            lost.discard(_SIDE_DATA["A53_CC"])
        if any("stereo_mode" in stream.metadata for stream in result.streams.video):
            lost.discard(_SIDE_DATA["STEREO3D"])
        with logged(av.logging.INFO):
            description = cast(Any, source).dumps_format()  # PyAV's stubs lack it
        if "frame cropping:" in description.lower():  # PyAV shows it nowhere else
            lost.add("its crop")
        # FFmpeg repeats a tag of a MOV under its language.
        given = {key.lower().removesuffix("-eng") for key in writer.tags} - {"timecode"}
        lost |= {f"its tag {key}" for key in given - {key.lower() for key in result.metadata}}
        if writer.keeps_metadata and _time_codes(source) - _time_codes(result):
            lost.add("its time code")
        if container.demuxer == reader.container.demuxer == "mov":
            before, after = _sound_formats(source), _sound_formats(result)
            copied = {codec for codec, _ in after}
            lost |= {f"its sound's tag {tag}" for codec, tag in before - after if codec in copied}
    notes = {f"the result lacks {', '.join(sorted(lost))}"} if lost else set()
    for kind, (first, *more) in writer.left_out.items():
        which = f"{first} and {len(more)} more were" if more else f"{first} was"
        notes.add(f"its {kind} stream {which} left out")
    return notes


def _marks(side_data: dict[str, bytes]) -> set[str]:
    marks = {words for name, words in _SIDE_DATA.items() if name in side_data}
    if not any(side_data.get("STEREO3D", b"")[:4]):  # it says that the picture is flat
        marks.discard(_SIDE_DATA["STEREO3D"])
    if b"MDPM" in side_data.get("SEI_UNREGISTERED", b""):  # where AVCHD camcorders put it
        marks.add("the date in its frames")
    return marks


def _time_codes(clip: InputContainer) -> set[str]:
    tags = (clip.metadata, *(stream.metadata for stream in clip.streams))
    return {value for each in tags for key, value in each.items() if key.lower() == "timecode"}


def _sound_formats(clip: InputContainer) -> set[tuple[str | None, str]]:
    """A player chooses its decoder by the tag, of which one codec may have several."""
    return {
        (stream.name, stream.codec_tag) for stream in clip.streams.audio if stream.codec_context
    }

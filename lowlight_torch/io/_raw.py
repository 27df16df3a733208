"""Telling camera raw files, whose previews must never be taken for the photo."""

import os

SIGNATURE = b"|".join(
    (
        rb"(II\*\0|MM\0\*)....(CR\x02|\xba\xb0\xac\xbb)",  # Canon
        rb"....ftypcrx |(II|MM)....HEAP(CCDR|JPGM)",
        rb"FUJIFILM",
        rb"IIR[OS]\x08\0|MMOR\0",  # Olympus
        rb"IIU\0",  # Panasonic, Leica
        rb"\0MR[MI]",  # Minolta
        rb"FOVb",  # Sigma
        rb"(.{8})?(IIII.waR|MMMMRaw)",  # Phase One
        rb"ARRI\x12\x34\x56\x78",
        rb"NOKIARAW",
    )
)
_SUFFIXES = (
    "3fr ari arq arw bay cap cr2 cr3 crw cs1 dcr dcs dng drf eip erf fff gpr iiq k25 kc2 kdc mdc "
    "mef mos mrw nef nrw orf ori pef ptx pxn qtk raf raw rdc rw2 rwl rwz sr2 srf srw sti x3f"
)

# In any directory of a TIFF file, these mean a sensor's data.
PHOTOMETRICS = {32803, 34892}  # a colour filter array, linear raw
COMPRESSIONS = {262, 32767, 32769, 32770, 32772, 34316, 34713, 65000, 65535}
TAGS = {33421, 33422, 34310, 50706}  # the filter array's size and pattern, Leaf's data, DNG


def is_named_raw(path: str | os.PathLike[str]) -> bool:
    name = os.path.basename(path)
    is_sidecar = name.startswith("._")  # macOS keeps a file's attributes in one
    return not is_sidecar and os.path.splitext(name)[1][1:].lower() in _SUFFIXES.split()

"""`lowlight fuse`."""

import re
import sys
from argparse import Namespace

from lowlight_torch.cli import _files
from lowlight_torch.cli._errors import FAILED, UsageError, describe, one_line
from lowlight_torch.cli._find import require
from lowlight_torch.cli._fuser import Fuser
from lowlight_torch.cli._plan import format_of_output, require_free
from lowlight_torch.cli._shoot import describe_group, is_shoot, run_shoot
from lowlight_torch.cli._team import Team, require_alone
from lowlight_torch.io._atomic import remove_partials


def run(arguments: Namespace) -> int:
    if not is_shoot(arguments):
        return _fuse_one(arguments)
    if arguments.reference is not None and not re.fullmatch(r"-?[0-9]+", arguments.reference):
        raise UsageError(
            f"expected a place in each bracket for --reference, from 0, got {arguments.reference!r}"
        )
    with Team() as team:
        return run_shoot(arguments, Fuser(arguments), team)


def _fuse_one(arguments: Namespace) -> int:
    require_alone()
    paths, output = arguments.inputs, arguments.output
    for path in paths:
        require(path)
    if len(paths) < 2:
        raise UsageError("expected two or more exposures; for one photo use 'lowlight enhance'")
    fuser = Fuser(arguments)
    fuser.check(paths)
    format = format_of_output(output)
    if arguments.format not in (None, format.name):
        raise UsageError(f"--format disagrees with the suffix of {output}")
    require_free(output, overwrite=arguments.overwrite)
    fuser.prepare([len(paths)])
    if arguments.dry_run:
        print(describe_group(paths, output))
        return 0

    photos = [_files.load(path, arguments) for path in paths]
    try:
        result, sources = fuser.combine(paths, photos)
    except UsageError:
        raise
    except Exception as error:  # a device fails with errors of many classes
        print(f"lowlight: {describe(error, output)}", file=sys.stderr)
        return FAILED
    remove_partials([output])
    _files.save(output, result, sources, format, arguments)
    name = fuser.method_for(len(paths))
    print(f"Fused {len(paths)} exposures with {name} into {one_line(output)}")
    return 0

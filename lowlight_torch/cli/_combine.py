"""Running `fuse` or `burst`: on one group of photos, or on a whole shoot."""

import os
import sys
from argparse import Namespace

from lowlight_torch.cli import _files
from lowlight_torch.cli._combiner import Combiner
from lowlight_torch.cli._errors import FAILED, UsageError, describe, one_line
from lowlight_torch.cli._find import find_images, is_same, require
from lowlight_torch.cli._grouping import by_time, name_order
from lowlight_torch.cli._plan import format_of_output, require_free
from lowlight_torch.cli._shoot import describe_group, run_shoot
from lowlight_torch.cli._team import Team, require_alone
from lowlight_torch.io._atomic import remove_partials
from lowlight_torch.io._formats import format_of_name


def run_combiner(arguments: Namespace, combiner: Combiner) -> int:
    has_folder = any(map(os.path.isdir, arguments.inputs))
    names_a_file = format_of_name(arguments.output) and not os.path.isdir(arguments.output)
    if arguments.group or (has_folder and not names_a_file):
        with Team() as team:
            return run_shoot(arguments, combiner, team)
    require_alone()
    paths = _the_one_group(arguments, combiner) if has_folder else arguments.inputs
    return _combine_one(paths, arguments, combiner)


def _the_one_group(arguments: Namespace, combiner: Combiner) -> list[str]:
    """All photos in the folders, unless their times of capture say that they are a whole shoot."""
    found, output = find_images(arguments.inputs), arguments.output
    paths = sorted((image.path for image in found.images), key=name_order)
    if found.failures:
        raise UsageError(found.failures[0])
    if any(is_same(path, output) for path in paths):
        raise UsageError(f"{output} is also an input; name a file outside its folder")
    groups = by_time(paths, combiner.divide, combiner.why_alone, arguments.max_pixels).groups
    if len(groups) > 1:
        raise UsageError(
            f"{output} names one file, but there are {len(groups)} {combiner.noun}s; name a folder"
        )
    return paths


def _combine_one(paths: list[str], arguments: Namespace, combiner: Combiner) -> int:
    output, parts = arguments.output, f"{combiner.part}s"
    for path in paths:
        require(path)
    if len(paths) < 2:
        raise UsageError(f"expected two or more {parts}; for one photo use 'lowlight enhance'")
    combiner.check(paths)
    format = format_of_output(output)
    if arguments.format not in (None, format.name):
        raise UsageError(f"--format disagrees with the suffix of {output}")
    require_free(output, overwrite=arguments.overwrite)
    combiner.prepare([len(paths)])
    if arguments.dry_run:
        print(describe_group(paths, output))
        return 0

    photos = [_files.load(path, arguments) for path in paths]
    try:
        result, sources = combiner.combine(paths, photos)
    except UsageError:
        raise
    except Exception as error:  # a device fails with errors of many classes
        print(f"lowlight: {describe(error, output)}", file=sys.stderr)
        return FAILED
    remove_partials([output])
    _files.save(output, result, sources, format, arguments)
    name = combiner.method_for(len(paths))
    print(f"{combiner.verb} {len(paths)} {parts} with {name} into {one_line(output)}")
    return 0

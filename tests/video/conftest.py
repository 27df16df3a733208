from tests.cli.conftest import _in_a_fresh_folder, lowlight, use_method  # noqa: F401

import gc
from pathlib import Path

import pytest
from hypothesis import settings

import dsoflex

SMALL = Path(__file__).with_name("small.toml")

gc.set_threshold(100_000)  # As the command does, for speed.
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference and third-party data beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("no shared data beside the checkout")
    return folder


@pytest.fixture(scope="session")
def small_folder(tmp_path_factory):
    """The results folder of tests/small.toml, with the comparison. Tests leave it as it is."""
    folder = tmp_path_factory.mktemp("small")
    dsoflex.run(SMALL, out=folder, compare=True)
    return folder


@pytest.fixture(scope="session")
def small(small_folder):
    return dsoflex.read_results(small_folder)

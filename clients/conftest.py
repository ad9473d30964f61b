from collections.abc import Iterator
from pathlib import Path

import pytest

from processes import Lab


@pytest.fixture
def lab(tmp_path: Path) -> Iterator[Lab]:
    with Lab(tmp_path) as made:
        yield made

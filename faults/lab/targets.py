"""Prints figures beside their targets. One that is missed does not hide those that follow."""

from typing import Self


class Targets:
    """Fails on leaving its `with`, if any target was missed."""

    def __init__(self) -> None:
        self._missed: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        assert error or not self._missed, "missed: " + "; ".join(self._missed)

    def check(self, figure: str, target: str, is_met: bool) -> None:
        print(f"  {figure} (target: {target}){'' if is_met else ' MISSED'}", flush=True)
        if not is_met:
            self._missed.append(figure)

"""Loops on the host, which show progress and let Ctrl-C through."""

from collections.abc import Callable
from typing import Self

from tqdm import tqdm

from jaxce.arrays import Tree

DELAY = 1.0  # seconds before a bar appears


class Progress:
    """One line on standard error that says what is being done, and counts the steps."""

    def __init__(self, shown: bool) -> None:
        layout = "{desc}: step {n} [{elapsed}]"
        self.bar = tqdm(disable=not shown, delay=DELAY, leave=False, bar_format=layout, miniters=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()

    def stage(self, description: str) -> None:
        """Name the work that begins now."""
        self.bar.set_description_str(description, refresh=False)
        self.bar.update(0)

    def loop(
        self, going: Callable[[Tree], object], step: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        """Do what ``lax.while_loop`` does, but in Python, and count the steps.

        Its pieces compile once, whichever model uses them.
        """
        while going(state):
            state = step(state)
            self.bar.update()
        return state

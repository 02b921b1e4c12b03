"""Compile functions quickly, ahead of their use, or not at all if an earlier run stored them."""

from jaxce.compilation.staging import (
    background_compilation,
    compiled,
    rehearse,
    staged,
    staged_briefly,
    workflow_settings,
)

__all__ = [
    "background_compilation",
    "compiled",
    "rehearse",
    "staged",
    "staged_briefly",
    "workflow_settings",
]

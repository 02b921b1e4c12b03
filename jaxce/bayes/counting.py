"""Checks that no handler makes a scene count more often than the user meant."""

from jaxce.arrays import broadcasts_to
from jaxce.bayes.batches import Shape
from jaxce.bayes.handlers import masks_and_scales, plates


def check_masks_and_scales(name: str, batch: Shape) -> None:
    """Refuse a mask or a scale with more entries than there are scenes."""
    for kind, shape in masks_and_scales(len(batch)):
        if not broadcasts_to(shape, (1,) * (len(shape) - len(batch)) + batch):
            scenes = f"scenes of shape {batch}" if batch else "one scene"
            raise ValueError(
                f"observe({name!r}) has {scenes}, but is under a {kind} of shape {shape}. A {kind} "
                "applies to whole scenes. To leave single cells out, make them NaN in the data."
            )


def check_plates(name: str, data_shape: Shape, grid_axes: int) -> None:
    """Refuse a plate that repeats the data, where it may be meant to run along one of their axes.

    Data with an axis of length 1 for the plate are repeated on purpose. So is a single scene,
    unless the plate matches an axis of its grid.
    """
    scenes = data_shape[:-grid_axes]
    for plate in plates():
        size, dim = plate.subsample_size, plate.dim
        if size == 1 or -dim <= len(scenes):
            continue
        if scenes or (-dim <= grid_axes and data_shape[dim] in (size, plate.size)):
            raise ValueError(
                f"The plate {plate.name!r} with dim={dim} would count every scene of {name!r} "
                f"{size} times. Plates run over scenes, not cells: in data of shape {data_shape}, "
                f"dim=-1 is the axis before the grid's {grid_axes}. To repeat the data on purpose, "
                "give them an axis of length 1 for the plate."
            )

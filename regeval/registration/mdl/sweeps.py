"""Shortening a group's description by moving all knots of all images in one sweep."""

from collections.abc import Iterator

import numpy as np

from regeval.engine.tasks import compute, sent_once, task
from regeval.registration.mdl.descent import Landscape
from regeval.registration.mdl.message import GroupCode, Pose

QUANTUM = 4  # of the accuracy: finer moves cost more to send than they save
SHARES = (1, 0.7, 0.4, 0.2)  # of a proposed step, until one keeps within the Jacobian's limits


def _proposal(
    landscape: Landscape, code: GroupCode, *, index: int
) -> tuple[np.ndarray, Pose] | None:
    shape = code.warper.shape
    before = code.moves[index]
    in_play = slice(len(landscape.basis))
    image = code.images[index].reshape(shape)
    found = landscape.descend(image, code.visible[index].reshape(shape), before[in_play])
    for share in SHARES:
        moves = before.copy()
        steps = np.rint(share * (found - before[in_play]) / QUANTUM)
        moves[in_play] += QUANTUM * steps.astype(moves.dtype)
        displacement = code.warper.displacement(moves)
        if steps.any() and code.allows(displacement):
            return moves, code.pose(index, displacement)
    return None


def sweep(code: GroupCode, n_knots: int) -> Iterator[None]:
    """Propose for every image against the present reference; yield after each accepted step.

    All proposals are taken together if that is shorter, and else one by one where it is.
    """
    shared = sent_once(code)
    landscape = task(Landscape.of, shared, n_knots=n_knots)
    movers = [index for index in range(len(code.images)) if index != code.average]
    found = compute([task(_proposal, landscape, shared, index=index) for index in movers])
    proposals = {index: proposal for index, proposal in zip(movers, found, strict=True) if proposal}
    if code.try_poses(proposals):
        yield
        return
    for index, (moves, pose) in proposals.items():
        if code.try_pose(index, moves, pose):
            yield

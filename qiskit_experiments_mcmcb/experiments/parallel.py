"""Finding the experiments that a ``ParallelExperiment`` runs at the same time as one of them."""

from __future__ import annotations

from collections.abc import Iterator

from qiskit_experiments.framework import BaseExperiment, ParallelExperiment
from qiskit_experiments.framework.composite.composite_experiment import CompositeExperiment


def simultaneous_with(
    experiment: BaseExperiment, composite: BaseExperiment
) -> tuple[list[BaseExperiment], list[BaseExperiment]]:
    """Return the experiments beside it in a composite, in two lists.

    Circuit k of each in the first list runs with circuit k of the ``experiment``, which is among
    them. Those in the second are in a batch, or beside a batch that holds the ``experiment``.
    """
    while isinstance(composite, CompositeExperiment) and not isinstance(
        composite, ParallelExperiment
    ):
        parts = composite.component_experiment()
        composite = next(part for part in parts if _holds(part, experiment))
    aligned = list(_leaves(composite, ParallelExperiment))
    others = [leaf for leaf in _leaves(composite) if not any(leaf is x for x in aligned)]
    if any(experiment is leaf for leaf in aligned):
        return [x for x in aligned if not isinstance(x, CompositeExperiment)], others
    batch = next(part for part in aligned if _holds(part, experiment))
    aligned, inside = simultaneous_with(experiment, batch)
    return aligned, inside + [leaf for leaf in _leaves(composite) if not _holds(batch, leaf)]


def _leaves(
    experiment: BaseExperiment, kind: type[CompositeExperiment] = CompositeExperiment
) -> Iterator[BaseExperiment]:
    """Yield what is left when all composites of one ``kind`` are opened."""
    if isinstance(experiment, kind):
        for component in experiment.component_experiment():
            yield from _leaves(component, kind)
    else:
        yield experiment


def _holds(composite: BaseExperiment, experiment: BaseExperiment) -> bool:
    return any(leaf is experiment for leaf in _leaves(composite))

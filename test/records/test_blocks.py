"""Cutting shots into their blocks, against a plain loop over the strings of bits."""

from collections import Counter

import pytest

from qiskit_experiments_mcmcb.records import Run
from test.helpers import FROZEN, counts_only
from test.stored_formats import blocks_of, flips_of, read_json


@pytest.mark.parametrize("ordered", [True, False])
def test_each_block_is_a_shot_of_its_length(ordered):
    circuits = read_json(FROZEN / "circuit_metadata_v2.json.gz")["circuits"]
    run, checked = Run(circuits if ordered else counts_only(circuits)), 0
    for setting in (setting for setting in run.settings if setting.blocks):
        own = [c for c in circuits if c["metadata"]["setting"] == setting.encode()]
        lengths = blocks_of(own[0]["metadata"])
        for record in run.shots(setting):
            blocks = [j for j, length in enumerate(lengths) if length == record.depth]
            parts = record.num_circuits // len(own)
            expected, in_part = [], len(blocks) // parts
            for number, circuit in enumerate(own):
                flips = flips_of(circuit["metadata"])
                for part in range(parts):
                    for shot in circuit["memory"]:
                        bits = [int(b) ^ flip for b, flip in zip(shot[::-1], flips, strict=True)]
                        for j in blocks[part * in_part : (part + 1) * in_part]:
                            change = (bits[2 * j + q] ^ bits[2 * j + 2 + q] for q in (0, 1))
                            expected.append((number * parts + part, *change))
            found = [(record.circuit[k], *record.final[:, k]) for k in record.outcome_of_shot]
            assert found == expected if ordered else Counter(found) == Counter(expected)
            assert record.num_twirls == record.num_circuits
            checked += 1
    assert checked >= 6

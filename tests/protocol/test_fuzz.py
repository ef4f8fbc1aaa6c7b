"""The fuzz targets on seeded mutations; each target holds its own assertions."""

from random import Random

import pytest

from tools.fuzz.targets import PARSERS, TARGETS


def mutated(data, random):
    data = bytearray(data)
    for _ in range(random.randint(1, 4)):
        at = random.randrange(len(data) + 1)
        replacement = random.choice([b"", b"\0", b"\1", b"\xff", b"\xff" * 4, random.randbytes(1)])
        data[at : at + random.choice([0, 1, 1, 1, len(replacement)])] = replacement
    return bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_valid_inputs_and_their_mutations(name):
    target, valid_inputs = TARGETS[name]
    random = Random(name)
    for data in valid_inputs:
        target(data)
    for _ in range(2000 if name in PARSERS else 150):
        target(mutated(random.choice(valid_inputs), random))

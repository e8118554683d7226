"""Run each fuzz target on its seeds and on a few changes to them, without atheris."""

import importlib
import random

import pytest

from tests.fuzz import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_the_seeds_and_some_mutations_of_them_pass(name):
    target, rng = importlib.import_module(f"tests.fuzz.{name}"), random.Random(1)
    seeds = target.seeds()
    assert seeds
    for seed in seeds:
        target.check(seed)
        if hasattr(target, "mutate"):
            target.check(target.mutate(seed, rng, lambda part: part[1:]))

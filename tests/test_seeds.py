"""Tests seed their random data, so that none fails by chance and a failure can be repeated."""

import re

from support.stores import REPOSITORY

# The text is searched, because many tests keep the script of a child process in a string.
CANNOT_BE_SEEDED = re.compile(r"\b(urandom|uuid4|token_bytes|token_hex|SystemRandom)\(|Random\(\)")
SHARED_GENERATOR = re.compile(r"\brandom\.(?!seed\b)[a-z]+\(")
SEEDS_IT = re.compile(r"\brandom\.seed\(|support\.sharers")  # the sharers' prelude has a seed


def test_no_test_draws_random_data_without_a_seed():
    for file in REPOSITORY.glob("tests/**/*.py"):
        source = file.read_text(encoding="utf-8")
        assert not CANNOT_BE_SEEDED.search(source), file
        assert SEEDS_IT.search(source) or not SHARED_GENERATOR.search(source), file

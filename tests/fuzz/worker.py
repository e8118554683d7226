"""Run one target under atheris. A fault is saved and the run goes on, unless it hangs or exhausts the memory."""

import importlib
import logging
import random
import re
import sys
import time
import traceback
from pathlib import Path

import atheris

SLOW_SECONDS = 5
"""An input that takes more CPU time than this is a finding. The instrumented code is several times slower."""
HUNG_SECONDS, MOST_MEGABYTES, LONGEST_INPUT = 60, 1024, 2**16

name, folder, seconds = sys.argv[1], Path(sys.argv[2]), sys.argv[3]
with atheris.instrument_imports(include=["kiwisync"], exclude=["kiwisync.simulator", "kiwisync.report"]):
    target = importlib.import_module(f"tests.fuzz.{name}")
logging.disable()


def save(kind, data, text):
    """Keep the shortest input of each kind of finding."""
    path = folder / "findings" / kind
    if not path.exists() or len(data) < path.stat().st_size:
        path.write_bytes(data)
        path.with_name(f"{kind}.txt").write_text(text, errors="backslashreplace")


def check(data):
    began = time.process_time()
    try:
        target.check(data)
    except Exception as error:
        last = [it for it in traceback.extract_tb(error.__traceback__) if "site-packages" not in it.filename][-1]
        kind = [type(error).__name__, Path(last.filename).stem, str(last.lineno)]
        # One assertion checks every column, and its message begins with the column's name.
        kind += re.findall(r"^[a-z_]+\.[a-z_]+", str(error)) if isinstance(error, AssertionError) else []
        save("-".join(kind), data, traceback.format_exc())
    if (took := time.process_time() - began) > SLOW_SECONDS:
        save("slow", data, f"It took {took:.0f} seconds.")


def mutate(data, longest, seed):
    def mutate_bytes(part):
        return atheris.Mutate(part, len(part) + 100)

    return target.mutate(data, random.Random(seed), mutate_bytes)[:longest]


corpus, words = folder / "corpus", folder / "words"
corpus.mkdir(exist_ok=True)
for number, seed in enumerate(target.seeds()):
    (corpus / f"seed-{number}").write_bytes(seed)
escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in target.WORDS if 0 < len(word.encode()) < 64)
words.write_text("".join(f'"{word}"\n' for word in escaped))
flags = {
    "max_total_time": seconds,
    "timeout": HUNG_SECONDS,
    "rss_limit_mb": MOST_MEGABYTES,
    "max_len": LONGEST_INPUT,
    "dict": words,
    "artifact_prefix": folder / "findings" / "fatal-",
    "report_slow_units": HUNG_SECONDS,
    "print_final_stats": 1,
}
arguments = [sys.argv[0], str(corpus), *(f"-{flag}={value}" for flag, value in flags.items())]
atheris.Setup(arguments, check, **({"custom_mutator": mutate} if hasattr(target, "mutate") else {}))
atheris.Fuzz()

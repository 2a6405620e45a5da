"""DataLoader workers load a kernel in their first epoch only."""

import json
import sys

import pytest

from tests.helpers import run_python

PROGRAM = """
import json, sys, torch, melfront
from torch.utils.data import DataLoader

chain = melfront.Pipeline(melfront.MFCC(16000), melfront.CMVN())
wave = torch.sin(torch.arange(16000.0) ** 2 / 9000)

def loaded():
    return set(getattr(sys.modules.get("melfront.kernels.cpu.compiler"), "_compiled", ()))

def work(_):
    before, features = loaded(), chain(wave)
    return sorted(loaded() - before), features.tolist()

def epoch(work):
    return list(DataLoader([0], collate_fn=work, num_workers=1, multiprocessing_context="fork"))[0]

epoch(list), epoch(list)
is_spared = "numba" not in sys.modules
print(json.dumps([is_spared, *(epoch(work) for _ in range(3))]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only there")
def test_the_parent_loads_what_its_workers_use_and_nothing_else():
    result = run_python("-c", PROGRAM)
    is_spared, (first_loads, first), *later = json.loads(result.stdout)
    assert (is_spared, bool(first_loads), result.stderr) == (True, True, "")
    assert later == [[[], first]] * 2

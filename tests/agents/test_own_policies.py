"""A user's code in a benchmark: its seeds, the files that it reads, and how it gets to a worker."""

import os
import random
import subprocess
import sys
import threading
from random import randrange

import numpy as np
import pytest

from isac_agents import run_benchmark
from isac_baselines import evaluate
from isac_gym import Scenario, Source

pytestmark = pytest.mark.slow

ONE = Scenario([Source((0.75, 0.95, 0.65), (1, 1.5, 2), 12)], 0.6)
RULE = "def act(ages): return int(ages[0] - ages[1] >= {})\n"


def threshold(lead):
    return lambda ages: int(ages[0] - ages[1] >= lead)


def exact(*leads):
    return pytest.approx([evaluate(threshold(lead), ONE).cost for lead in leads], abs=1e-12)


@pytest.fixture
def costs(tmp_path, monkeypatch):
    """Benchmark policies from a user's folder, and return each one's cost on each seed."""
    monkeypatch.chdir(tmp_path)
    # Python's imports pass over a Path.
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path])

    def costs(policies, seeds=1, references=()):
        options = {"references": references, "seeds": seeds, "episodes": 20, "workers": 1}
        results = run_benchmark({"one": ONE}, "out", policies=policies, **options)
        assert not results.failures
        found = {}
        for row in results.tables["results"]:
            found.setdefault(row["policy"], []).append(row["cost"])
        return found

    return costs


def write(folder, **modules):
    for name, text in modules.items():
        path = folder / f"{name.replace('__', '/')}.py"
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)


def test_each_seed_has_its_own_cost(costs, tmp_path):
    class Drawn:
        def for_scenario(self, scenario):
            return threshold(np.random.randint(6))  # noqa: NPY002

    class Bound:
        def for_scenario(self, scenario):
            return threshold(randrange(6))

    draw = "import numpy as np\nLEAD = np.random.randint(6)\n"
    write(
        tmp_path,
        at_import=draw + RULE.format("LEAD"),
        drawing_helper=draw,
        by_helper="from drawing_helper import LEAD\n" + RULE.format("LEAD"),
        drawing_package__inner=draw + RULE.format("LEAD"),
        by_torch="import torch\nLEAD = int(torch.randint(6, ()))\n" + RULE.format("LEAD"),
    )
    names = ("at_import", "by_helper", "drawing_package.inner", "by_torch")
    found = costs({"drawn": Drawn(), "bound": Bound()} | {n: f"{n}:act" for n in names}, seeds=3)
    leads = [np.random.RandomState(seed).randint(6) for seed in range(3)]
    assert len(set(leads)) > 1
    for name in ("drawn", *names[:3]):
        assert found[name] == exact(*leads), name
    assert found["bound"] == exact(*(random.Random(seed).randrange(6) for seed in range(3)))
    import torch

    generators = (torch.Generator().manual_seed(seed) for seed in range(3))
    assert found["by_torch"] == exact(*(int(torch.randint(6, (), generator=g)) for g in generators))


def test_no_result_outlives_what_it_rests_on(costs, tmp_path, monkeypatch):
    # A short run never sees an age of 11, so only the list of files can tell of this change.
    late = "def act(ages): return LATE if ages[0] > 10 else 2\n"
    write(
        tmp_path,
        weights="import numpy as np\nLEAD = np.load('lead.npy')\n" + RULE.format("LEAD"),
        importer="from late_helper import LATE\n" + late,
        reader="LATE = int(open('late.txt').read())\n" + late,
        variable="import os\n" + RULE.format("int(os.environ['LEAD'])"),
        steady="import os\n"
        + RULE.format(1).replace("return", "os.write(LOG, b'.'); return")
        + "LOG = os.open('calls', os.O_WRONLY | os.O_CREAT | os.O_APPEND)",
    )
    named = {n: f"{n}.py:act" for n in ("weights", "importer", "reader", "variable", "steady")}
    calls, stamps = [0], set()
    for lead in (1, 2):
        np.save("lead.npy", lead)
        write(tmp_path, late_helper=f"LATE = {2 * lead - 2}" + "\n" * lead)
        (tmp_path / "late.txt").write_text(str(2 * lead - 2))
        monkeypatch.setenv("LEAD", str(lead))
        found = costs(named | {"object": threshold(lead)})
        assert found["weights"] == found["variable"] == found["object"] == exact(lead)
        rare = evaluate(lambda ages, lead=lead: 2 * lead - 2 if ages[0] > 10 else 2, ONE).cost
        assert found["importer"] == found["reader"] == [pytest.approx(rare, abs=1e-12)]
        calls.append(os.path.getsize("calls"))
        stamps.add(os.stat("out/jobs/one/steady.json").st_mtime_ns)
    assert len(stamps) == 1
    assert calls[2] - calls[1] < calls[1] / 2
    write(tmp_path, steady=RULE.format(3))
    with pytest.raises(ValueError, match=r"own_policies\.steady\.sha256"):
        costs(named | {"object": threshold(2)})


def test_a_policy_keeps_a_name_that_a_later_built_in_took(costs, tmp_path):
    write(tmp_path, rule=RULE.format(3))
    mine = {"myopic": threshold(2), "blind": "rule.py:act"}
    found = costs(mine, references=["myopic", "optimal"])
    assert found.keys() == {"optimal", "myopic", "blind"}
    assert found["myopic"] + found["blind"] == exact(2, 3)
    with pytest.raises(ValueError, match="name of a built-in"):
        costs({"greedy": threshold(2)})

    # Left out of the call, a file is found again. An object is not, and says so.
    for name in mine:
        os.remove(f"out/jobs/one/{name}.json")
    results = run_benchmark(None, "out")
    assert [(each["policy"], "give it again" in each["reason"]) for each in results.failures] == [
        ("myopic", True)
    ]
    assert results.tables["results"][-1]["cost"] == found["blind"][0]


def test_what_cannot_be_sent_is_refused_before_any_job(costs, tmp_path):
    lock = threading.Lock()
    with pytest.raises(ValueError, match=r"cannot be sent to a worker.*lock"):
        costs({"mine": lambda ages: int(lock.locked())})
    with pytest.raises(ValueError, match=r"must be a function.*got 3"):
        costs({"mine": 3})
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("policy", ["act", "'script:act'"])
def test_a_script_with_no_main_guard_works_or_stops_at_once(policy, tmp_path):
    script = f"""
from isac_agents import run_benchmark
print("started")
{RULE.format(1)}
options = dict(references=[], seeds=1, episodes=10, workers=1, policies={{"mine": {policy}}})
print(round(run_benchmark("paper-single", "out", **options).tables["results"][0]["cost"], 2))
"""
    write(tmp_path, script=script)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    if policy == "act":
        assert done.stdout.split() == ["started", "7.6"], done.stderr
    else:
        assert done.stdout.split() == ["started"] * 2
        assert "starts a benchmark itself" in done.stderr.splitlines()[-1]
        assert done.stderr.count("Traceback") == 1

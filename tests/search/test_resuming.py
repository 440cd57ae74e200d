"""A search that is stopped goes on to the result of an unbroken one."""

import csv
import errno
import json
import os
import shlex
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import crawler_env as ce
from crawler_env.cli.main import app
from crawler_env.runs import folder
from crawler_env.search import climbing, scoring, sinusoids, stages
from crawler_env.search.climbing import ClimbStage

ASKED = {"max_strain": 0.3, "ground": "own", "generations": 3, "seed": 2}


@pytest.fixture(autouse=True)
def brief(monkeypatch, tmp_path):
    """Every phase in a few rounds: 4 for the gait, 3 of scouts, 3 of CMA-ES and 5 for the body."""
    monkeypatch.setattr(
        climbing, "GAIT_STAGES", (ClimbStage(2, 6, 2, 0.1), ClimbStage(2, 4, 2, 0.1))
    )
    monkeypatch.setattr(
        climbing, "BODY_STAGES", (ClimbStage(8, 4, 3, 0.1), ClimbStage(8, 2, 2, 0.1))
    )
    monkeypatch.setattr(stages, "_DESIGN_FINALISTS", 2)
    for name, value in {"SCOUT_ROUNDS": 3, "_SCOUTS": 8, "_SHORTLIST": 8, "_STRATEGIES": 2}.items():
        monkeypatch.setattr(sinusoids, name, value)
    monkeypatch.chdir(tmp_path)


def scores_in(run):
    rows = csv.DictReader((run / "curve.csv").read_text().splitlines())
    return [(row["round"], row["stage"], row["mean_reward"]) for row in rows]


def interrupt(_round):
    raise KeyboardInterrupt


@pytest.mark.slow
def test_ctrl_c_after_every_round_changes_nothing(tmp_path, triangle):
    asked = ASKED | {
        "model": triangle.replace(gait=None),
        "vary": ["masses.positions", "masses.mass"],
    }
    whole = ce.optimize(out="whole", **asked)
    assert whole.mean_reward > whole.gait_alone  # So a new body has to outlast a resume.
    rounds = scores_in(tmp_path / "whole")
    assert len(rounds) == 15
    for done in range(len(rounds)):
        with pytest.raises(ce.Interrupted):
            ce.optimize(
                out="broken", resume=done > 0, on_round=interrupt, **({} if done else asked)
            )
    resumed = ce.optimize(out="broken", resume=True, **asked)
    for name in ("model", "mean_reward", "gait_alone", "method", "reason"):
        assert getattr(resumed, name) == getattr(whole, name)
    assert scores_in(tmp_path / "broken") == rounds
    assert ce.load_model("broken/result.toml") == whole.model


def test_a_resume_refuses_other_arguments():
    with pytest.raises(ce.Interrupted):
        ce.optimize("triangle", out="run", on_round=interrupt, **ASKED)
    for change, words in (
        ({"seed": 3}, "`seed` is 3, but the checkpoint has 2"),
        ({"model": "worm"}, "`model` differs"),
        ({"task": "goal"}, "`task` is goal"),
        ({"vary": "masses.mass"}, "`vary` is"),
    ):
        with pytest.raises(ce.InputError, match=words):
            ce.optimize(out="run", resume=True, **change)
    with pytest.raises(ce.InputError, match="already holds a run"):
        ce.optimize("triangle", out="run")


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["Ctrl-C", "full disk", "kill"])
def test_the_commands_hint_leads_to_the_unbroken_result(stop, tmp_path, monkeypatch):
    def invoke(*words):
        return CliRunner().invoke(app, list(words))

    def fsync(descriptor):
        """The ninth file is the checkpoint of the fifth round."""
        written.append(descriptor)
        if len(written) == 9 and stop == "kill":  # Nothing is written after a kill.
            shutil.copytree("best.toml.run", "as_killed")
        if len(written) == 9 and stop != "full disk":
            raise KeyboardInterrupt
        if len(written) >= 9 and stop == "full disk":
            raise OSError(errno.ENOSPC, "No space left on device")

    words = ["optimize", "Crawler2D-v0", "--method", "cma", "--generations", "3", "--out"]
    whole = json.loads(invoke(*words, "whole.toml", "--json").stdout)
    written = []
    with monkeypatch.context() as patch:
        patch.setattr(folder, "_SECONDS_BETWEEN_SAVES", -1)
        patch.setattr(os, "fsync", fsync)
        stopped = invoke(*words, "best.toml")
    assert (tmp_path / "best.toml").exists() == (stop != "full disk")
    if stop == "kill":
        (tmp_path / "best.toml").unlink()
        shutil.rmtree("best.toml.run")
        shutil.move("as_killed", "best.toml.run")
    hint = shlex.split(stopped.stderr.split("Go on with: ")[1].splitlines()[0])
    resumed = json.loads(invoke(*hint[1:], "--json").stdout)
    assert resumed == whole | {"out": "best.toml"}
    assert (tmp_path / "best.toml").read_text() == (tmp_path / "whole.toml").read_text()
    assert {path.name for path in tmp_path.iterdir()} == {"best.toml", "whole.toml"}


@pytest.mark.slow
def test_the_command_searches_and_resumes_for_the_id_of_a_voxel_task(monkeypatch):
    def one_round(search):
        yield next(rounds(search))
        raise KeyboardInterrupt

    rounds = stages.GaitSearch.rounds
    monkeypatch.setattr(stages.GaitSearch, "rounds", one_round)
    monkeypatch.setattr(scoring, "_SAMPLES", 5)
    for words in (["Voxel/Walker-v0", "--method", "cma"], ["--resume"]):
        said = json.loads(CliRunner().invoke(app, ["optimize", *words, "--json"]).stdout)
        assert said["out"] == "optimized.toml"
        assert ce.load_model("optimized.toml").voxels
    assert len(scores_in(Path("optimized.toml.run"))) == 2

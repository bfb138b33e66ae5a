"""The commands that write the pages, and how they resume."""

import runpy
import sys
from dataclasses import replace

import pytest

import ctgpu
from bench import molecules
from bench.curves import pages
from bench.curves.catalogue import CURVES
from bench.curves.references import reference
from bench.curves.store import Store
from bench.paper import atoms


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(molecules, "OUT", tmp_path)
    reference.cache_clear()

    def command(module, *arguments):
        places = ["--store", str(tmp_path / "store.jsonl"), "--docs", str(tmp_path)]
        monkeypatch.setattr(sys, "argv", [module, *arguments, *places])
        runpy.run_module(module, run_name="__main__")

    yield command
    reference.cache_clear()


@pytest.mark.thorough
def test_an_interrupted_command_repeats_no_solve(run, tmp_path, monkeypatch):
    monkeypatch.setitem(CURVES, "hf/6-31g", replace(CURVES["hf/6-31g"], points=(1, 1.5, 2)))
    solve, calls = ctgpu.solve, []

    def interrupted(mc, **options):
        calls.append(mc.mol.atom)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return solve(mc, **options)

    monkeypatch.setattr(ctgpu, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run("bench.curves", "hf/6-31g")
    for _ in range(2):
        with pytest.raises(SystemExit, match="0"):
            run("bench.curves", "hf/6-31g")
    assert len(calls) == 2 * 3 + 1
    assert calls[1] == calls[2]


@pytest.mark.thorough
def test_the_paper_page_is_written_again_from_the_store_alone(run, tmp_path, monkeypatch):
    monkeypatch.setattr(atoms, "_HOSTS", {"H₂": "H 0 0 0; H 0 0 0.74"})
    run("bench.paper", "size-consistency")
    page = tmp_path / "validation" / "paper.md"
    written = page.read_text("utf-8")
    assert written.count("0.00000") == 12
    page.unlink()
    monkeypatch.delattr(ctgpu, "solve")
    run("bench.paper", "size-consistency")
    assert page.read_text("utf-8") == written


def test_an_unknown_part_is_refused(run, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("bench.accuracy", "dipoles")
    assert "choose from" in capsys.readouterr().err


def test_a_line_cut_short_costs_only_its_own_result(tmp_path):
    path = tmp_path / "store.jsonl"
    for key in "ab":
        Store(path).get(key, lambda: 1)
    path.write_text(path.read_text()[:-5])
    assert [Store(path).get(key, lambda: 2) for key in "ab"] == [1, 2]
    assert Store(path).known == {"a": 1, "b": 2}


def test_fresh_repeats_the_solves_but_not_fci(tmp_path):
    path = tmp_path / "store.jsonl"
    Store(path).get("solve", lambda: 1)
    Store(path).get("fci", lambda: 1, ours=False)
    fresh = Store(path, fresh=True)
    assert [fresh.get(key, lambda: 2) for key in ("solve", "fci")] == [2, 1]
    assert Store(path).known == {"solve": 2, "fci": 1}


def test_a_solve_that_fails_leaves_no_energy(water, tmp_path):
    record = Store(tmp_path / "store.jsonl").solve("water", lambda: (water, 1), max_steps=1)
    assert record["energy"] is None
    assert "max_steps" in record["failure"]


def test_a_table_is_replaced_and_the_text_around_it_kept(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- a -->\nold\n<!-- /a -->\nafter\n")
    pages.fill(page, "a", "new")
    assert page.read_text() == "before\n<!-- a -->\n\nnew\n\n<!-- /a -->\nafter\n"

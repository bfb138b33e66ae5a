"""The tables of the accuracy page, from stored energies, and the peers behind them."""

import shutil

import pytest

from bench.accuracy import comparison, convergence, peers, work
from bench.curves.catalogue import CURVES
from bench.curves.store import Store
from tests import data
from tests.acceptance.references import reference


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "store.jsonl", partial=True)


def test_the_reactions_and_barriers_balance(store):
    geometries = work.geometries()
    for group in (work.reactions(store), work.barriers(store)):
        assert len(set(item.name for item in group.items)) == 20
        for item in group.items:
            sides = {True: [], False: []}
            for system, count in item.counts.items():
                atoms = geometries[system.label.split()[0]][1].split(";")
                sides[count > 0] += [atom.split()[0] for atom in atoms] * abs(count)
            assert sorted(sides[True]) == sorted(sides[False]), item.name


def test_the_overview_has_only_whole_rows(store, tmp_path, monkeypatch):
    monkeypatch.setattr(work, "GROUPS", (work.bonds, work.chain))
    for k, item in enumerate(work.chain(store).items, start=1):
        ours = {"energy": item.exact - 1e-3 * k, "unrelaxed": item.exact + 2.5e-3}
        store.known[f"{item.name} triples=True"] = ours
        store.known[f"{item.name} CCSD(T)"] = None if k == 1 else item.exact
        store.known[f"{item.name} CASPT2"] = store.known[f"{item.name} NEVPT2"] = [item.exact + 1]
    _, _, row = comparison.overview(store, tmp_path).splitlines()
    assert "| 2.5 (2.5) | 2.0 (3.0) | 0.0 (0.0), 1 n.c. | 1000.0 (1000.0) |" in row
    assert comparison.worse(store, tmp_path).endswith("| h10 3.6: -3.0 | 1 | 2 | 0 | 0 |")


def test_a_curve_that_is_partly_stored_is_left_out(store, tmp_path, monkeypatch):
    monkeypatch.setattr(convergence, "CURVES", {"cr2": CURVES["cr2"]})
    good = {"energy": -1.0, "commutators": 40, "warnings": [], "failure": None}
    bad = {"energy": None, "commutators": 90, "warnings": ["It is unsound."], "failure": "stalled"}
    store.known |= {f"cr2 {x} quadratic=True": good for x in ("1.5", "1.68", "2")}
    store.known |= {"cr2 1.5": good | {"energy": -1.002, "commutators": 70}, "cr2 2": bad}
    assert "cr2" not in convergence.every_curve(store, tmp_path)
    store.known["cr2 1.68"] = good
    table = convergence.every_curve(store, tmp_path)
    assert table.endswith("| 3 | 40 to 70; unsound at 2; fails at 2 | 40 | 0.0 to 2.0 |")


@pytest.mark.slow
def test_the_unrestricted_route_to_ccsd_t_gives_the_closed_shell_energy(store):
    (system,) = work.closed_shells(store).items[0].counts
    known = data.load("coupled_cluster")["hf/cc-pvdz"]["CCSD(T)"]
    mf, frozen = system.build()
    as_open = peers._semicanonical(mf.mol.ROHF().run(conv_tol=1e-10), frozen)
    solver = as_open.CCSD(frozen=frozen).run()
    assert peers.ccsd_t(mf, frozen) == pytest.approx(known, abs=1e-6)
    assert solver.e_tot + solver.ccsd_t() == pytest.approx(known, abs=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pymolcas"), reason="needs OpenMolcas")
def test_openmolcas_takes_our_reference_and_is_near_nevpt2():
    mc, frozen = reference("oh", 0.97, "cc-pvdz")
    (caspt2,), (nevpt2,) = (peers.second_order(mc, frozen, x) for x in ("CASPT2", "NEVPT2"))
    assert caspt2 - mc.e_tot == pytest.approx(nevpt2 - mc.e_tot, rel=0.05)

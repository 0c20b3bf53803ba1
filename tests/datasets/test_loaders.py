import functools
import hashlib
import http.server
import threading

import numpy as np
import pytest

import claimzoo as cz
from claimzoo.datasets import real
from claimzoo.datasets.downloads import Source

CONTENT = b"PolicyNum,Freq\n1,2\n"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Point the LGPIF loader at a server on loopback, with an empty cache."""
    (tmp_path / "fund.csv").write_bytes(CONTENT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{running.server_port}/"
        source = Source("fund.csv", address, hashlib.sha256(CONTENT).hexdigest())
        monkeypatch.setattr(real, "LGPIF", source)
        monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
        monkeypatch.delenv("CLAIMZOO_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield running
        running.shutdown()


def switch_off(server):
    server.shutdown()
    server.server_close()


def test_a_download_is_kept_for_offline_use(server):
    assert cz.datasets.lgpif().Freq.item() == 2
    switch_off(server)
    assert cz.datasets.lgpif().Freq.item() == 2


def test_offline_the_message_says_what_to_do(server):
    switch_off(server)
    with pytest.raises(OSError, match=r"offline, fetch http.*fund.csv.*CLAIMZOO_DATA"):
        cz.datasets.lgpif()


def test_an_altered_download_is_refused_and_not_kept(server, tmp_path):
    (tmp_path / "fund.csv").write_bytes(CONTENT + b"3,4\n")
    with pytest.raises(OSError, match="checksum is wrong"):
        cz.datasets.lgpif()
    assert not list((tmp_path / "cache").iterdir())


def test_the_local_folder_comes_first_and_is_checked_too(server, tmp_path, monkeypatch):
    switch_off(server)
    monkeypatch.setenv("CLAIMZOO_DATA", str(tmp_path))
    assert len(cz.datasets.lgpif()) == 1
    (tmp_path / "fund.csv").write_bytes(CONTENT.replace(b"\n", b"\r\n"))
    with pytest.raises(OSError, match="is not the published file"):
        cz.datasets.lgpif()


def test_the_pinned_files(local_sources):
    assert cz.datasets.lgpif().PolicyNum.nunique() == 1_227
    assert len(cz.datasets.lgpif_claims()) == 6_258


def test_istanbul_has_the_thesis_statistics(istanbul):
    assert istanbul.claim_amount.mean() == pytest.approx(46_957_468, abs=1)
    assert istanbul.claim_count.std() == pytest.approx(1_612.77, abs=0.01)


def test_scheme_one_has_its_transitions_and_the_papers_likelihood():
    from enumeration import berry_model

    table = cz.datasets.berry(policies=10_000, periods=10, seed=0)
    state = table.state.to_numpy().reshape(-1, 10)
    moved = [state[:, 1:][state[:, :-1] == each].mean() for each in (0, 1)]
    np.testing.assert_allclose([state[:, 0].mean(), *moved], [0.7, 0.2, 0.65], atol=0.015)
    fit = berry_model().fit(table, "given", parameters=table.attrs["truth"])
    assert fit.loglik == pytest.approx(-340_206.5, rel=0.01)

"""Files that were tampered with, and text that must stay text."""

import json
import zipfile

import maketables
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import logit_results, market_frame

import bundlejax as bj

pytestmark = pytest.mark.slow

ODD = st.sampled_from([None, [], {}, -1, 0, 10**12, 1.5, "", "x", [[]], [0] * 40, True])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.bjx"
    results = logit_results(market_frame(300), s="income", cluster="store")
    results.save(path)
    with zipfile.ZipFile(path) as archive:
        return results, path, {name: archive.read(name) for name in archive.namelist()}


def pack(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@settings(max_examples=300)
@given(st.data())
def test_a_mutated_file_loads_or_raises_a_data_error(saved, choices):
    _, path, members = saved
    members, draw = dict(members), choices.draw
    if draw(st.booleans()):
        node = header = json.loads(members["header.json"])
        while True:
            key = draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
            if not (isinstance(node[key], dict | list) and node[key] and draw(st.integers(0, 3))):
                break
            node = node[key]
        node[key] = draw(ODD)
        members["header.json"] = json.dumps(header)
    else:
        name, other = (draw(st.sampled_from(list(members))) for _ in range(2))
        cut = draw(st.integers(0, len(members[name])))
        members[name] = draw(
            st.sampled_from(
                [members[other], members[name][:cut], members[name].replace(b"(", b"(2,", 1)]
            )
        )
    try:
        loaded = bj.load(pack(path.with_name("mutated"), members))
    except bj.DataError:
        return
    assert len(loaded.tidy()) == len(loaded.fit.coef) and loaded.to_latex() and loaded.summary()


def test_a_file_that_unpacks_too_far_is_refused(saved):
    _, path, members = saved
    with pytest.raises(bj.DataError, match="unpacks to"):
        bj.load(pack(path.with_name("bomb"), members | {"header.json": b" " * 17_000_000}))


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions(saved, mode):
    results, path, _ = saved
    path.chmod(mode)
    results.save(path)
    assert path.stat().st_mode & 0o777 == mode


def test_levels_and_names_reach_every_format_as_text():
    frame = market_frame(300).rename(columns={"income": r"\input{y} [1] <b>"})
    frame["plan"] = np.where(frame.weight > 1, "z] \\input{x} <b>\x1b", "basic")
    results = logit_results(frame, s=["plan", r"\input{y} [1] <b>"])
    for latex in (results.to_latex(), maketables.ETable([results]).make(type="tex")):
        assert r"\input" not in latex and latex.count("input") == 4
    assert "<b>\x1b" not in results._repr_html_() and " <b>" not in results.to_markdown()
    assert "\x1b" not in results.summary()

"""The HTML report in headless Chromium, held against ``show``, ``compare`` and injected noise."""

import csv
import io
import json
import os
import re
from contextlib import redirect_stdout

import pandas as pd
import pytest

from qiskit_experiments_mcmcb import compare, survey_table
from qiskit_experiments_mcmcb.cli import main
from qiskit_experiments_mcmcb.storage import SQLiteExperimentService, write_report
from test.browser import PROGRAM, Browser
from test.sample_runs import make_family, make_run, saved
from test.storage import lab

MARKUP = "</script><img src=x onerror='window.ran=1'><!-- <b>$content & \u2028"
SCRIPTED_SVG = (
    b'<svg xmlns="http://www.w3.org/2000/svg" width="70" height="20" onload="top.ran=1">'
    b"<script>top.ran=1</script></svg>"
)


def save_samples(service):
    """Save runs of another package on two other backends, and return the one with markup."""
    saved(make_run(service, day=4, fidelity=0.97))
    saved(make_run(service, day=1, fidelity=0.99))
    saved(make_run(service, day=2, fidelity=0.95))
    saved(make_run(service, day=5, fidelity=0.81, gate="cz"))
    saved(make_run(service, day=6, fidelity=0.71, qubits=(1, 0)))
    saved(make_run(service, day=7, fidelity=0.61, backend="beta"))
    survey = make_family(service, day=8, fidelity=0.9, gate="ecr")
    survey.tags = ["survey"]
    for _ in range(200):
        survey.add_analysis_results(name="markovian", value=True)
    saved(survey)
    unfinished = make_run(service, day=9, fidelity=0.1)
    unfinished.add_child_data(make_run())
    unfinished.save(save_children=False)
    marked = make_run(service, day=3, qubits=(10, 11))
    marked.add_analysis_results(name=MARKUP, value=MARKUP, quality="bad", reason=MARKUP, a=MARKUP)
    marked.tags, marked.notes = [MARKUP], MARKUP
    marked.add_analysis_results(name="=A1", value=-2.5, a="007")
    marked.add_figures(SCRIPTED_SVG, MARKUP)
    saved(marked)
    return {"family": survey, "unfinished": unfinished, "marked": marked}


class Report(Browser):
    """The page as a reader meets it, with its security policy in force."""

    def visit(self, address=""):
        self.open(self.path, address)

    def texts(self, selector):
        nodes = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.run(f"return {nodes}.map((node) => node.textContent)")

    def column(self, table, label):
        return self.texts(f'#{table} td[data-label="{label}"]')

    def click(self, selector, text=""):
        nodes = f"[...document.querySelectorAll({json.dumps(selector)})]"
        self.act(f"{nodes}.find((node) => node.textContent.startsWith({json.dumps(text)})).click()")

    def set(self, control, value):
        self.act(f"""
          const control = document.getElementById("{control}");
          control.value = {json.dumps(value)};
          if (control.value !== {json.dumps(value)}) throw Error("That is not on offer.");
          for (const kind of ["input", "change"]) control.dispatchEvent(new Event(kind));
        """)

    def value(self, control):
        return self.run(f"return document.getElementById('{control}').value")

    def download(self, table):
        return self.run(f"""
          const [address, click] = [URL.createObjectURL, HTMLAnchorElement.prototype.click];
          let text;
          URL.createObjectURL = (blob) => ((text = blob.text()), "#");
          HTMLAnchorElement.prototype.click = () => {{}};
          document.querySelector("#{table} .count button:last-child").click();
          [URL.createObjectURL, HTMLAnchorElement.prototype.click] = [address, click];
          return text;
        """)

    def frame(self, table):
        return pd.read_csv(io.StringIO(self.download(table)))


class Lab:
    """The database, its runs by name, and the commands on it."""

    def __init__(self, path):
        self.service = SQLiteExperimentService(path)
        self.runs = save_samples(self.service) | lab.fill(self.service)
        self.ids = {name: run.experiment_id for name, run in self.runs.items()}

    def printed(self, command, *arguments):
        words = [self.ids.get(word, word) for word in arguments]
        with redirect_stdout(io.StringIO()) as text:
            assert main([command, str(self.service.path), *words]) == 0
        return " ".join(text.getvalue().split())

    def names(self, short_ids):
        by_id = {run_id[:8]: name for name, run_id in self.ids.items()}
        return {by_id[short_id] for short_id in short_ids}


def check_the_first_screen_has_each_coupler_as_last_measured(page, db):
    page.visit()
    assert page.texts("h1") == ["mcm_simulator"]
    assert page.texts("#summary") == ["results.db · 18 runs · 1,040 results · local times"]
    assert page.column("worst-couplers", "Qubits") == ["1, 2", "2, 3", "0, 1"]
    shown = page.frame("couplers").set_index("Qubits")
    last = survey_table(db.runs["next survey"])
    errors = shown["Gate error (average infidelity)"]
    assert errors[["Q0 Q1", "Q2 Q3"]].tolist() == pytest.approx(last.gate_error.tolist())
    assert pd.isna(errors["Q1 Q2"]) and shown.Id["Q1 Q2"] == db.ids["bad"]
    trends = {"Q0 Q1": "better", "Q1 Q2": "worse", "Q2 Q3": "worse"}
    assert shown["Since the run before"].to_dict() == trends
    said = db.printed("compare") + db.printed("compare", "again", "bad")
    sentences = page.texts("#device-changes li > span:last-child")
    assert len(sentences) == 3 and all(sentence in said for sentence in sentences)
    assert re.match("On qubits 1, 2, .*fidelities are worse.* results turned bad", sentences[0])
    assert re.match("On qubits 2, 3, .*its coherent error is worse", sentences[1])
    assert page.texts(".map .mark") == ["▼", "▲", "▲"]
    page.act("document.querySelector('.map a').dispatchEvent(new MouseEvent('click'))")
    assert page.texts("h1") == ["Coupler 0, 1"]


def check_a_run_says_what_show_says(page, db):
    for name in ("first", "first again", "pooled", "bad", "next survey"):
        page.visit(f"#run={db.ids[name][:8]}")
        said = db.printed("show", name)
        answer = zip(page.texts("#answer dt"), page.texts("#answer dd"), strict=True)
        assert " ".join(f"{topic} {text}" for topic, text in answer) in said
        assert "MCM relaxation" in page.texts("#answer dt")
        facts = dict(zip(page.texts("#facts dt"), page.texts("#facts dd"), strict=True))
        assert f"options {facts['options']} " in said
    assert "protocol='auto'" in facts["options"] and facts["shots"] == "200"
    shown = page.frame("pairs").sort_values("Qubits")
    table = survey_table(db.runs["next survey"])
    for label, column in (
        ("Dressed gate (process infidelity), standard error", "process_infidelity_error"),
        ("pair_asymmetry_error", "pair_asymmetry_error"),
    ):
        assert shown[label].tolist() == pytest.approx(table[column].tolist(), rel=1e-9)


def check_the_baseline_is_the_same_pair_and_never_the_same_shots(page, db):
    # "beside" ran in between, and "again" is a re-analysis of "pulses".
    for name in ("pulses", "again"):
        page.visit(f"#run={db.ids[name]}")
        assert page.value("baseline") == db.ids["first again"]
        assert page.texts("#changes .lead")[0] in db.printed("compare", "first again", name)
    for name in ("first", "first again", "beside", "pooled"):
        page.visit(f"#run={db.ids[name]}")
        assert "No earlier run measured the same." in page.texts("#changes p")
    page.visit(f"#run={db.ids['pulses']}")
    sentence = "the bare gate is unchanged, and qubit 1's single-qubit gates are worse."
    assert page.texts("#changes li > span:last-child") == [f"On qubits 1, 2, {sentence}"]
    shown = page.frame("changed")
    table = compare(db.runs["first again"], db.runs["pulses"]).query("significant")
    assert shown.Name.tolist() == table.name.tolist()
    assert shown.Change.tolist() == pytest.approx(table.change.tolist())
    assert shown.Error.tolist() == pytest.approx(table.change_error.tolist())


def check_bad_results_are_not_unchanged_and_another_baseline_can_be_chosen(page, db):
    page.visit(f"#run={db.ids['bad']}")
    assert page.value("baseline") == db.ids["again"]
    table = compare(db.runs["again"], db.runs["bad"])
    bad = table.reason.notna().sum()
    (headline,) = page.texts("#changes .lead")
    assert f" of {len(table) - bad} shared" in headline and f"{bad} more are bad" in headline
    assert len(page.frame("unjudged")) == bad > 20
    page.set("baseline", db.ids["first again"])
    page.reload()
    (other,) = page.texts("#changes .lead")
    assert other != headline and other in db.printed("compare", "first again", "bad")


def check_a_coupler_has_its_budget_its_results_and_its_qubits(page, db):
    page.visit(f"#run={db.ids['next survey']}")
    page.click("#pairs td", "cz")
    assert page.texts("h1") == ["Coupler 2, 3"]
    said = db.printed("show", "next survey", "--qubits", "2", "3")
    answer = page.texts("#answer dd")
    assert len(answer) > 8 and all(text in said for text in answer)
    table = db.service.query(experiment_id=db.ids["next survey"])
    table = table[[set(qubits) <= {2, 3} for qubits in table.qubits]]
    shown = page.frame("results")
    assert set(shown.Qubits) == {"Q2 Q3", "Q2", "Q3"}
    assert shown.Value.tolist() == pytest.approx(table.value.tolist(), rel=1e-9)
    assert shown.Error.tolist() == pytest.approx(table.std_dev.tolist(), rel=1e-9)
    # The injected angle of 0.15 rad costs (4/5) sin²(0.075).
    coherent = page.texts("#budget .point title")[0].split()
    assert coherent[0] == "coherent:" and float(coherent[1]) == pytest.approx(0.00449, abs=2e-4)
    assert len(page.column("points", "Value")) == 2
    assert len(page.texts("figcaption span")) == 4 and len(page.texts("svg .title")) == 8


def check_a_history_has_a_point_for_each_measurement_and_keeps_the_longest_series(page, db):
    page.visit("#view=history&place=1,2")
    assert page.value("history-quantity") == "gate_error"
    shown = [db.ids[name] for name in ("bad", "again", "first again")]
    assert page.frame("points").Id.tolist() == shown
    page.set("history-quantity", "pauli_fidelity")
    page.set("history-pauli", "IX")
    page.set("history-assuming", "clean_projection")
    assert page.frame("points").Id.tolist() == [db.ids["first again"]]
    page.set("history-quantity", "pauli_error_rate")
    assert [page.value(f"history-{x}") for x in ("pauli", "assuming")] == ["IX", "steady_rates"]
    page.reload()
    assert page.frame("points").Id.tolist()[-2:] == [db.ids["again"], db.ids["first"]]


def check_a_history_keeps_series_apart(page, db):
    page.visit("#view=history&device=alpha&place=0,1&pauli=ZI")
    assert page.column("points", "Value") == [f"0.9{x}00 ± 0.0050" for x in "759"]
    (x1, y1), (x2, y2), (x4, y4) = page.run(
        "return [...document.querySelectorAll('.point circle')]"
        ".map((point) => [point.cx.baseVal.value, point.cy.baseVal.value])"
    )
    assert (x2 - x1) / (x4 - x1) == pytest.approx(1 / 3, abs=1e-4)
    assert y1 < y2 and y4 == pytest.approx((y1 + y2) / 2, abs=1e-3)
    for control, choice, expected in (
        ("history-pauli", "ZZ", [0.96, 0.94, 0.98]),
        ("history-with_gate", "cz", [0.80]),
        ("history-pauli", "ZZ on 1, 0", [0.70]),
        ("device", "beta", [0.61]),
    ):
        page.set(control, choice)
        assert page.frame("points").Value.tolist() == pytest.approx(expected)


def check_filters_are_exact_and_a_download_has_the_rows_shown(page, db):
    of_day_one = {"first", "first again", "pooled"}
    for filters, expected in (
        ({"tag": "day 1"}, of_day_one),
        ({"search": "DAY 1"}, of_day_one),
        ({"search": db.ids["bad"][:6]}, {"bad"}),
        ({"qubits": "3, 2"}, {"survey", "next survey"}),
        ({"qubits": "Q10 Q11"}, {"marked"}),
        ({"since": "2026-03-11", "until": "2026-03-12"}, {"bad", "survey"}),
        ({"status": "incomplete"}, {"unfinished"}),
        ({"qubits": "1 10"}, set()),
    ):
        page.visit("#view=runs")
        for key, value in filters.items():
            page.set(f"filter-{key}", value)
        assert db.names(page.column("runs", "Id")) == expected
        if expected:
            assert [x[:8] for x in page.frame("runs").Id] == page.column("runs", "Id")


def check_back_a_reload_and_the_header_keep_the_choices(page, db):
    page.visit("#view=runs")
    page.set("filter-tag", "day 11")
    page.click("#runs td", "Clifford")
    page.set("filter-quality", "good")
    good = page.column("results", "Name")
    page.reload()
    assert page.texts("h1") == ["CliffordMCMCycleBenchmark, 2026-03-11 12:00"]
    assert page.column("results", "Name") == good and "gate_error" not in good
    page.click("nav a", "History")
    assert page.value("history-place") == "1,2"
    page.click("nav a", f"Run {db.ids['bad'][:8]}")
    assert page.column("results", "Name") == good
    page.act("history.go(-3); await new Promise((done) => (onhashchange = done))")
    assert db.names(page.column("runs", "Id")) == {"bad"}
    page.visit("#run=gone")
    assert page.texts(".warning") == ["This report has no run gone."]


def check_tables_sort_and_grow(page, db):
    page.visit("#view=runs&backend=alpha")
    days = [f"2026-03-0{day} 12:00" for day in (9, 8, 6, 5, 4, 3, 2, 1)]
    assert page.column("runs", "Started") == days
    page.click("#runs th button", "Results")
    assert page.column("runs", "Results") == ["3"] * 6 + ["5", "209"]
    page.click("#runs th button", "Results")
    page.click("#runs td a")
    assert page.texts("#reasons td") == ["The signal decayed too early.", "3", "0, 1; 2, 3; 4, 5"]
    assert len(page.column("results", "Name")) == 200
    page.click("#results button", "Show more")
    assert len(page.column("results", "Name")) == 209
    page.set("filter-on", "4, 5")
    page.set("filter-quality", "good")
    assert page.column("results", "Value") == ["0.9000 ± 0.0050", "0.8900 ± 0.0050"]
    page.click("#results tr:last-child a")
    assert page.column("points", "Value") == ["0.8900 ± 0.0050"]
    page.visit(f"#run={db.ids['unfinished']}")
    assert page.texts(".warning") == ["This run is incomplete. Not saved: child experiments."]


def check_text_stays_text(page, db):
    page.visit(f"#run={db.ids['marked']}")
    assert page.texts("#facts dd").count(MARKUP) == 2
    assert page.column("reasons", "Reason")[1] == MARKUP
    assert page.texts("figcaption span")[1] == f"{MARKUP}.svg"
    widths = page.run("""
      const loaded = (image) => image.naturalWidth || new Promise((done) => (image.onload = done));
      await Promise.all([...document.images].map(loaded));
      return [...document.images].map((image) => image.naturalWidth);
    """)
    assert widths == [90, 70]
    assert not page.texts("b, img[onerror], svg script") and not page.run("return window.ran")
    first, *_, marked, risky = csv.DictReader(io.StringIO(page.download("results"), newline=""))
    assert [float(first[x]) for x in ("Value", "Error", "lower")] == pytest.approx(
        [0.99, 0.005, 0.97]
    )
    assert marked["Name"] == marked["a"] == MARKUP
    assert (risky["Name"], risky["Value"], risky["a"]) == ("'=A1", "-2.5", "'007")


def check_nothing_scrolls_sideways_or_inside_and_numbers_have_one_format(page, db):
    survey = f"#run={db.ids['next survey']}"
    views = ["", "#view=runs", "#view=history", survey, f"{survey}&coupler=2,3"]
    for width, theme in ((360, "dark"), (1366, "light")):
        page.screen(width, theme=theme)
        for address in (*views, f"#run={db.ids['bad']}", f"#run={db.ids['marked']}"):
            page.visit(address)
            page.act("document.querySelectorAll('#changes details').forEach((x) => x.open = true)")
            page.act("await new Promise((done) => requestAnimationFrame(done))")
            assert not page.run("""
              const scrolls = (node) => /auto|scroll/.test(getComputedStyle(node).overflow);
              const page = document.documentElement;
              return page.scrollWidth > page.clientWidth ||
                [...document.querySelectorAll("main *")].some(scrolls);
            """), (width, address)
            assert not re.search(r"\de[-+]?\d", " ".join(page.texts("td.number")))
        background = page.run("return getComputedStyle(document.body).backgroundColor")
        assert (int(re.search(r"\d+", background)[0]) < 128) == (theme == "dark")


def check_the_keyboard_opens_a_coupler_and_enlarges_a_figure(page, db):
    def tab_to(text):
        for _ in range(20):
            page.press("Tab")
            if page.run("return document.activeElement.textContent") == text:
                return page.press("Enter")
        pytest.fail(f"Tab does not reach {text}.")

    page.visit()
    tab_to("2, 3")
    assert page.texts("h1") == ["Coupler 2, 3"]
    tab_to("Enlarge")
    assert "Cause" in page.texts("dialog[open] svg .title")
    page.press("Escape")
    assert not page.texts("dialog[open]")


def check_a_filtered_report_keeps_the_commands_baseline(page, db):
    path = page.path.with_name("some.html")
    page.open(write_report(db.service, path, tags="day 13"), f"#run={db.ids['next survey']}")
    assert page.texts("#changes .lead")[0] in db.printed("compare")
    page.open(write_report(db.service, path, tags="none"))
    assert page.texts("main") == ["This report has no runs."]
    assert "default-src 'none'" in path.read_text(encoding="utf-8")


def test_the_page(tmp_path, subtests):
    """Make every check in one test, lest each of several processes build the lab and a browser."""
    if PROGRAM is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH.")
    db = Lab(tmp_path / "results.db")
    with Report(tmp_path / "profile") as page:
        page.path = write_report(db.service.path, tmp_path / "report.html")
        for name, check in list(globals().items()):
            if name.startswith("check_"):
                with subtests.test(name):
                    page.errors.clear()
                    check(page, db)
                    assert page.errors == []


def test_report_does_not_overwrite_the_database(service):
    saved(make_run(service))
    with pytest.raises(ValueError, match="would overwrite"):
        write_report(service.path, service.path)
    assert len(service.runs()) == 1

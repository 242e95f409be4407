"""The HTML report, driven in headless Chromium."""

import csv
import html
import io
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

from qiskit_experiments_mcmcb import MCMSimulator, device_survey, survey_table
from qiskit_experiments_mcmcb.storage import SQLiteExperimentService, write_report
from test.helpers import LINE, SMALL, noise
from test.sample_runs import make_family, make_run, saved

MARKUP = "</script><img src=x onerror='window.ran=1'><!-- <b>$content & \u2028"
SCRIPTED_SVG = (
    b'<svg xmlns="http://www.w3.org/2000/svg" width="70" height="20" onload="top.ran=1">'
    b"<script>top.ran=1</script></svg>"
)

DRIVER = """
const seen = {errors: []};
window.onerror = (message) => seen.errors.push(message);
const all = (selector) => [...document.querySelectorAll(selector)];
const texts = (selector) => all(selector).map((node) => node.textContent);
function column(table, label) {
  const index = texts(`#${table} th`).indexOf(label) + 1;
  return texts(`#${table} td:nth-child(${index})`);
}
function set(id, value) {
  const input = document.getElementById(id);
  input.value = value;
  input.dispatchEvent(new Event("input"));
}
const click = (selector, text) => all(selector).find((node) => node.textContent === text).click();
const values = () => column("history-table", "Value");
function downloaded(table) {
  let text;
  URL.createObjectURL = (blob) => ((text = blob.text()), "#");
  HTMLAnchorElement.prototype.click = () => {};
  click(`#${table} button`, "Download CSV");
  return text;
}

(async () => {
  STEPS
})().catch((error) => seen.errors.push(error.stack)).finally(() => {
  document.body.replaceChildren(document.createElement("pre"));
  document.body.firstChild.textContent = JSON.stringify(seen);
});
"""
TOUR = """
  seen.newestFirst = column("run-table", "Started");
  seen.status = column("run-table", "Status");
  click("#run-table th button", "Results");
  seen.ascending = column("run-table", "Results");
  click("#run-table th button", "Results");
  seen.descending = column("run-table", "Results");
  set("run-backend", "beta");
  seen.onBeta = column("run-table", "Backend");
  set("run-backend", "");
  set("run-search", "q1 q10");
  seen.onBothQubits = column("run-table", "Qubits");
  set("run-search", "q1");
  seen.onQubit = column("run-table", "Qubits");

  set("run-search", "SURVEY");
  all("#run-table td")[1].click();
  seen.address = location.hash;
  seen.link = all("#run-table td a")[0].getAttribute("href");
  seen.heads = texts("#result-table th");
  seen.lower = column("result-table", "lower").slice(0, 3);
  seen.reasons = texts("#reasons td");
  seen.firstPage = column("result-table", "Name").length;
  click("#result-table button", "Show more");
  seen.secondPage = column("result-table", "Name").length;
  set("result-search", "Q4 Q5");
  set("result-quality", "good");
  seen.childResults = column("result-table", "Value");
  all("#result-table td button")[1].click();
  seen.childHistory = values();

  for (const [menu, value] of [["qubits", "Q0 Q1"], ["experiment", "CliffordMCMCycleBenchmark"],
                               ["gate", "cx"], ["pauli", "ZI"]]) set(`history-${menu}`, value);
  seen.history = values();
  seen.points = all("#history-chart circle").map((c) => [c.cx.baseVal.value, c.cy.baseVal.value]);
  seen.others = [["pauli", "ZZ"], ["gate", "cz"], ["qubits", "Q1 Q0"], ["backend", "beta"]].map(
    ([menu, value]) => (set(`history-${menu}`, value), values()));

  set("run-search", "");
  set("run-status", "incomplete");
  all("#run-table td")[1].click();
  seen.warning = texts(".warning");
  set("run-status", "");
  set("run-search", "onerror");
  all("#run-table td")[1].click();
  seen.markup = [...column("run-table", "Tags"), ...column("run-table", "Notes"),
                 texts("#run-facts dd").at(-1), texts("#reasons td")[3], texts("figcaption")[1]];
  const images = all("img");
  await Promise.all(images.map((image) => new Promise((done) => (image.onload = done))));
  seen.widths = images.map((image) => image.naturalWidth);
  seen.download = await downloaded("result-table");
  seen.injected = all("b, img[onerror], svg script").length + (window.ran ?? 0);
"""


def render(page, address=""):
    """Return the document as Chromium leaves it."""
    browser = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if browser is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH.")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --virtual-time-budget=20000 --dump-dom"
    )
    command = [browser, *flags.split(), f"--user-data-dir={page.with_suffix('.profile')}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    return subprocess.run(
        [*command, page.as_uri() + address],
        env={**os.environ, "TZ": "UTC"},
        capture_output=True,
        encoding="utf-8",
        timeout=120,
        check=True,
    ).stdout


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    service = SQLiteExperimentService(folder / "results.db")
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
    return write_report(service.path, folder / "report.html")


def drive(page, steps, address=""):
    # Without its security policy the page admits the driver, and escaping has to work unaided.
    text = re.sub('<meta http-equiv="Content-Security-Policy".*', "", page.read_text("utf-8"))
    driven = page.with_name("driven.html")
    driven.write_text(f"{text}<script>{DRIVER.replace('STEPS', steps)}</script>", encoding="utf-8")
    seen = json.loads(html.unescape(re.search("<pre>(.*)</pre>", render(driven, address))[1]))
    assert seen["errors"] == []
    return seen


@pytest.fixture(scope="module")
def seen(page):
    return drive(page, TOUR)


def test_page_works_under_its_own_policy(page):
    document = render(page)
    assert "results.db · 9 runs · 235 results" in document
    assert re.search('<img alt="decays.svg" src="blob:', document)
    assert "default-src 'none'" in document


def test_sorting(seen):
    assert seen["newestFirst"] == [f"2026-03-0{day} 12:00" for day in range(9, 0, -1)]
    assert seen["ascending"] == ["3"] * 7 + ["5", "209"]
    assert seen["descending"] == seen["ascending"][::-1]


def test_filtering(seen):
    assert seen["onBeta"] == ["beta"]
    assert seen["onBothQubits"] == []
    assert sorted(seen["onQubit"]) == ["Q0 Q1"] * 7 + ["Q1 Q0"]


def test_run_shows_its_childrens_results_and_reasons(seen):
    assert seen["reasons"] == ["The signal decayed too early.", "3", "Q0 Q1, Q2 Q3, Q4 Q5"]
    assert (seen["firstPage"], seen["secondPage"]) == (200, 209)
    assert seen["childResults"] == ["0.9000 ± 0.0050", "0.8900 ± 0.0050"]
    assert seen["childHistory"] == ["0.8900 ± 0.0050"]


def test_history_keeps_series_apart(seen):
    assert seen["history"] == ["0.9700 ± 0.0050", "0.9500 ± 0.0050", "0.9900 ± 0.0050"]
    others = [[text[:4] for text in series] for series in seen["others"]]
    assert others == [["0.96", "0.94", "0.98"], ["0.80"], ["0.70"], ["0.60"]]
    (x1, y1), (x2, y2), (x4, y4) = seen["points"]
    assert (x2 - x1) / (x4 - x1) == pytest.approx(1 / 3, abs=1e-4)
    assert y1 < y2
    assert y4 == pytest.approx((y1 + y2) / 2, abs=1e-3)


def test_incomplete_run_is_marked(seen):
    assert seen["status"][0] == "incomplete"
    assert seen["warning"] == ["This run is incomplete. Not saved: child experiments."]


def test_text_stays_text(seen):
    assert seen["markup"] == [MARKUP] * 4 + [f"{MARKUP}.svg"]
    assert seen["widths"] == [90, 70]
    assert seen["injected"] == 0


def test_report_of_no_runs(page):
    empty = write_report(page.with_name("results.db"), page.with_name("empty.html"), tags="none")
    assert "results.db · 0 runs · 0 results" in render(empty)


def test_report_does_not_overwrite_the_database(page):
    database = page.with_name("results.db")
    with pytest.raises(ValueError, match="would overwrite"):
        write_report(database, database)
    assert len(SQLiteExperimentService(database).runs()) == 9


def test_a_row_opens_its_run_under_an_address_of_its_own(page, seen):
    (run_id,) = (
        SQLiteExperimentService(page.with_name("results.db")).runs(tags="survey").experiment_id
    )
    assert seen["address"] == seen["link"] == f"#run={run_id}"
    assert re.search('id="run-title">ParallelExperiment, 2026-03-08', render(page, seen["link"]))
    assert ">This report has no run gone.<" in render(page, "#run=gone")


def test_extras_are_columns(seen):
    assert "lower" in seen["heads"] and "Details" not in seen["heads"]
    assert seen["lower"][0] == "0.88"


def test_a_download_has_all_digits_and_keeps_text_as_text(seen):
    first, *_, marked, risky = csv.DictReader(io.StringIO(seen["download"], newline=""))
    assert [float(first[name]) for name in ("Value", "Error")] == pytest.approx([0.99, 0.005])
    assert marked["Name"] == marked["a"] == MARKUP
    assert (risky["Name"], risky["Value"], risky["a"]) == ("'=A1", "-2.5", "'007")


def test_a_survey_opens_on_its_pairs(tmp_path):
    simulator = MCMSimulator(noise(gate_errors=LINE), num_qubits=3, seed=1)
    data = device_survey(simulator, [(0, 1), (1, 2)], seed=1, **SMALL).run().block_for_results()
    data.service = SQLiteExperimentService(tmp_path / "runs.db")
    steps = """
      seen.first = all("#run h3").find((head) => head.offsetParent).textContent;
      seen.pairs = await downloaded("pair-table");
      all("#pair-table tbody tr")[1].click();
      seen.qubits = [...new Set(column("result-table", "Qubits"))];
    """
    seen = drive(write_report(saved(data).service, tmp_path / "report.html"), steps)
    shown, table = pd.read_csv(io.StringIO(seen["pairs"])), survey_table(data)
    assert seen["first"] == "Pairs" and seen["qubits"] == ["Q1 Q2"]
    for label, name in (("Infidelity", "process_infidelity"), ("Asymmetry", "pair_asymmetry")):
        assert shown[label].tolist() == pytest.approx(table[name].tolist())
        assert shown[f"{label} error"].tolist() == pytest.approx(table[f"{name}_error"].tolist())

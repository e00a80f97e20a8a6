"""The report's lists: of parameters, of what went wrong or is in doubt, and of every solve."""

from collections import Counter

from qterm.lab.analysis.pivot import Pivot
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.wording import DASH, listed, settings_text
from qterm.lab.model.records import Sweep, last_line
from qterm.lab.report.document import Record, Table, prose_table
from qterm.lab.report.tables import labelled_records


def parameter_table(results: Results) -> Table | None:
    """List the parameters that the methods' labels do not show."""
    uses: dict[str, dict[str, list[str]]] = {}
    for (method, case), sample in results.samples.items():
        given = {key: value for key, value in sample.parameters.items() if value is not None}
        if fixed := {key: value for key, value in given.items() if key not in dict(method.swept)}:
            texts = uses.setdefault(method.family.label, {})
            texts.setdefault(settings_text(fixed), []).append(case.name)
    records: list[Record] = [
        {"Method": label, "Parameters": text + (f" on {listed(names)}" if len(texts) > 1 else "")}
        for label, texts in uses.items()
        for text, names in texts.items()
    ]
    return prose_table("parameters", "The parameters that were not swept.", records)


def trouble_table(results: Results, sweep: Sweep) -> Table | None:
    found = [(name, DASH, f"Missing: {why}") for name, why in sweep.missing.items()]
    for job, why in sweep.skipped.items():
        name, _, problem = job.partition(" ")
        found.append((problem, name, f"Skipped: {why}"))
    for (method, case), sample in results.samples.items():
        if sample.complete:
            continue
        failures = [last_line(run.failure) for run in sample.runs if run.failure]
        statuses = Counter(start.status for start in sample.starts.values() if not start.succeeded)
        events = [f"Failed: {failure[:300]}" for failure in dict.fromkeys(failures)]
        events += [f"{n} of {len(sample.draws)} starts ended as {s}" for s, n in statuses.items()]
        found.append((results.case_title(case), method.label, "; ".join(events)))
    header = ("Problem", "Method", "What happened")
    records: list[Record] = [dict(zip(header, row, strict=True)) for row in found]
    caption = (
        f"Missing matrices, skipped and failed jobs, and starts that {results.goal.fell_short}."
    )
    return prose_table("unsolved", caption, records)


def caveat_table(results: Results) -> Table | None:
    records: list[Record] = [
        {
            "Problem": results.case_title(case),
            "Method": method.label,
            "Starts": f"{len(sample.caveats)} of {len(sample.draws)}",
            "Caveat": sample.caveats[0],
        }
        for (method, case), sample in results.samples.items()
        if sample.caveats
    ]
    caption = "Solves that did what was asked, but whose result is in doubt."
    return prose_table("caveats", caption, records)


def start_records(pivot: Pivot) -> list[Record]:
    """Return one row for each solve."""
    headings = {place[:2]: at[:2] for at, [place] in pivot.cells.items()}
    return labelled_records(
        (
            *headings[place],
            {
                "seed": run.config.seed,
                "start": index,
                **start.as_dict(),
                "seconds_shared": run.seconds_shared,
                "run": run.id,
            },
        )
        for place, sample in pivot.results.samples.items()
        for run in sample.runs
        for index, start in enumerate(run.starts)
    )

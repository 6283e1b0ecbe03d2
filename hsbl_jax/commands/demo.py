"""`hsbl demo`"""

from pathlib import Path

from hsbl_jax.assessment.assess import assess
from hsbl_jax.commands import Status, terminal
from hsbl_jax.commands.cache import keep_compilations
from hsbl_jax.commands.outputs import check_outputs, write
from hsbl_jax.core import text
from hsbl_jax.examples import los_alamos

TITLE = "The Los Alamos three-storey frame"
CASES = {7: "A clear case", 1: "An intact case", 9: "An ambiguous case"}
REPORTED = 9
THRESHOLD, SEED = 0.05, 0
WHY_AMBIGUOUS = (
    "The frame is nearly the same upside down, so frequencies alone cannot tell storey 1 from "
    "storey 3. Mode shapes would."
)


def run(report: Path | None) -> Status:
    check_outputs({"--report": report}, [])
    keep_compilations()
    model, before = los_alamos.model(), los_alamos.survey(1)
    results = {state: assess(model, before, los_alamos.survey(state), seed=SEED) for state in CASES}
    about = [
        los_alamos.CREDIT,
        f"Each state is compared with the intact state 1 ({_frequencies(1)}), by its three "
        f"frequencies alone, with a noise of {los_alamos.NOISE_HZ} Hz.",
    ]
    parts = []
    for state, result in results.items():
        heading = f"Verdict: {result.verdict_at(THRESHOLD)}. {TITLE}, measured in state {state}"
        case = f"{CASES[state]}, at {_frequencies(state)}. {_truth(state)}"
        parts += [
            f"{heading}\n{'-' * len(heading)}\n"
            + text.paragraphs([*result.findings(THRESHOLD), case]),
            text.paragraphs(result.warnings, "Warning: "),
            text.table(*result.loss_table(THRESHOLD)),
        ]
    parts += [text.paragraphs([WHY_AMBIGUOUS, *about, "For your own structure, run `hsbl init`."])]
    try:
        if report:
            from hsbl_jax.report.page import Source, assessment_page

            notes = [*about, f"State {REPORTED} has {_frequencies(REPORTED)}."]
            remark = f"{_truth(REPORTED)} {WHY_AMBIGUOUS}"
            source = Source(f"{TITLE}, state {REPORTED}", SEED, {}, notes, remark)
            write(report, assessment_page(results[REPORTED], THRESHOLD, source))
    finally:
        terminal.show("\n\n".join(filter(None, parts)))
    return Status.of(all(result.converged for result in results.values()))


def _frequencies(state: int) -> str:
    return f"{text.listing([str(hz) for hz in los_alamos.STATES[state].frequencies_hz])} Hz"


def _truth(state: int) -> str:
    return f"Really done to the frame: {los_alamos.STATES[state].change}."

"""Each night: refit a window of a year, score the model on the new day, check both reports, and predict.

Airflow Variables:

- `talglm_root`: a folder or URL with `data/day=YYYY-MM-DD/`. Models, predictions and summaries go beside
  `data/`. The summaries spare the fit the days that it has read before. They hold sampled rows of the data.
- `talglm_command`: the path of the command, if it is not on the PATH.
- `talglm_scheduler`: a Dask scheduler's address. Without it, the work runs on the task's own threads.

A run's window ends with the day of its logical date; or without a date, with the last whole day in UTC.
"""

import json
from datetime import UTC, datetime, timedelta

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import Context, CronDataIntervalTimetable, dag, task
from airflow.sdk.exceptions import AirflowException, AirflowFailException

FORMULA, FAMILY = "y ~ . - day", "binomial"
WINDOW_DAYS = 365
TOL = 0.01  # in standard errors. The looser it is, the longer a day's summary serves
FEWEST_ROWS, MOST_DROPPED = 1000, 0.01  # of the new day, and of the window
NEEDS_A_PERSON = (2, 3, 4)  # talglm's exit codes for bad options, bad data, and no estimate or no memory

# Airflow defines `ds` only for a run that has a logical date.
DATE = "(dag_run.logical_date or dag_run.run_after - macros.timedelta(days=1))"
DAY = "{{ " + DATE + " | ds }}"
DAY_BEFORE_WINDOW = "{{ " + f"({DATE} - macros.timedelta(days={WINDOW_DAYS}))" + " | ds }}"
ROOT = "{{ var.value.talglm_root }}"

# Values reach the shell as variables and never as code.
ENV = {
    "TALGLM": "{{ var.value.get('talglm_command', 'talglm') }}",
    "SCHEDULER": "{{ var.value.get('talglm_scheduler', '') }}",
    "DATA": f"{ROOT}/data",
    "WINDOW": f"'{DAY_BEFORE_WINDOW}' < day <= '{DAY}'",
    "SUMMARIES": f"{ROOT}/summaries",
    "NEW_DAY": f"{ROOT}/data/day={DAY}",
    "MODEL": f"{ROOT}/models/{DAY}.json",
    # Retries of a run resume. A new run starts afresh, for the data may have been rewritten.
    "CHECKPOINT": f"{ROOT}/checkpoints/{DAY}-" + "{{ dag_run.start_date | ts_nodash }}",
    "PREDICTIONS": f"{ROOT}/predictions/day={DAY}",
    "FORMULA": FORMULA,
    "FAMILY": FAMILY,
    "TOL": str(TOL),
}


class TalglmOperator(BashOperator):
    """Fails at once where a retry would end the same way."""

    def execute(self, context: Context) -> dict:
        try:
            return super().execute(context)
        except AirflowException as error:
            process = self.subprocess_hook.sub_process
            if process and process.returncode in NEEDS_A_PERSON:
                raise AirflowFailException(
                    f"talglm ended with exit code {process.returncode}, which is not retried. See its log."
                ) from error
            raise


def talglm(command: str, arguments: str) -> TalglmOperator:
    """A task whose XCom is talglm's report, which --json makes the last line of its output."""
    return TalglmOperator(
        task_id=command,
        bash_command=f'exec "$TALGLM" {command} {arguments} ${{SCHEDULER:+--scheduler "$SCHEDULER"}} --json',
        env=ENV,
        append_env=True,
        output_processor=json.loads,
        retries=2,
        retry_delay=timedelta(minutes=5),
    )


@task
def check(report: dict, new_day: dict) -> None:
    """A fit that failed or did not converge has already failed its task. Is this one fit to use?"""
    if new_day["n_obs"] < FEWEST_ROWS:
        raise AirflowFailException(f"The day has only {new_day['n_obs']:,} rows.")
    if report["n_dropped"] > MOST_DROPPED * report["n_obs"]:
        raise AirflowFailException(f"{report['n_dropped']:,} rows were dropped for missing values.")
    if report["n_separated"]:
        raise AirflowFailException(f"{report['n_separated']} coefficients have no finite estimate.")


@dag(
    schedule=CronDataIntervalTimetable("0 0 * * *", timezone="UTC"),  # dated by the day that just ended
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,  # runs may overlap, but would each remove the summaries outside their own window
    doc_md=__doc__,
)
def talglm_daily() -> None:
    fit = talglm(
        "fit",
        '"$DATA" --filter "$WINDOW" -f "$FORMULA" --family "$FAMILY" --tol "$TOL" '
        '--summaries "$SUMMARIES" --checkpoint "$CHECKPOINT" --out "$MODEL"',
    )
    evaluate = talglm("evaluate", '"$MODEL" "$NEW_DAY"')
    predict = talglm("predict", '"$MODEL" "$NEW_DAY" --out "$PREDICTIONS"')
    fit >> evaluate
    check(fit.output, evaluate.output) >> predict


talglm_daily()

"""An hourly refresh, for Airflow 3.3. The variable `ebdask_job_file` names the job file."""

import subprocess
from datetime import UTC, datetime, timedelta

from airflow.sdk import DAG, task
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

BAD_INPUT, BUSY, REJECTED = 2, 3, 4


# A retry comes after a killed refresh's lease of 300 s has ended.
@task(retries=2, retry_delay=timedelta(minutes=6), execution_timeout=timedelta(minutes=50))
def refresh(job_file: str) -> None:
    finished = subprocess.run(["ebdask", "refresh", "--", job_file], check=False)
    if finished.returncode == BUSY:
        raise AirflowSkipException("Another refresh is already at work.")
    if finished.returncode in (BAD_INPUT, REJECTED):
        raise AirflowFailException("Bad input or a closed gate will not pass on a second try.")
    finished.check_returncode()


with DAG(
    "ebdask_refresh",
    schedule="@hourly",
    start_date=datetime(2025, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
):
    refresh("{{ var.value.ebdask_job_file }}")

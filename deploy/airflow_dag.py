"""An hourly refresh, for Airflow 3. The variable `ebdask_job_file` names the job file."""

from datetime import UTC, datetime, timedelta

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

with DAG(
    "ebdask_refresh",
    schedule="@hourly",
    start_date=datetime(2025, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
):
    BashOperator(
        task_id="refresh",
        bash_command='ebdask refresh "$JOB_FILE"',
        env={"JOB_FILE": "{{ var.value.ebdask_job_file }}"},
        append_env=True,
        # Another refresh is already at work.
        skip_on_exit_code=3,
        retries=2,
        retry_delay=timedelta(minutes=6),
        execution_timeout=timedelta(minutes=50),
    )

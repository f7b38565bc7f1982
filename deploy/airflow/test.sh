#!/bin/sh
# Runs the DAG for two good days, for thin and absent days, and with no date.
# Usage: test.sh AIRFLOW TALGLM, both as full paths.
set -eu
airflow=$1 talglm=$2 root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
AIRFLOW__CORE__DAGS_FOLDER=$(cd "$(dirname "$0")/dags" && pwd)
export AIRFLOW__CORE__DAGS_FOLDER AIRFLOW_HOME="$root/airflow" AIRFLOW__CORE__LOAD_EXAMPLES=false
export AIRFLOW_VAR_TALGLM_ROOT="$root" AIRFLOW_VAR_TALGLM_COMMAND="$talglm"

fail() {
    cat "$root/log"
    echo "FAILED: $1" >&2
    exit 1
}

"$talglm" simulate "$root/data/day=2026-01-02" --rows 50000 --features 5 --family binomial
for day in 2025-01-02 2025-07-01 2026-01-01; do
    cp -R "$root/data/day=2026-01-02" "$root/data/day=$day"
done
"$talglm" simulate "$root/data/day=2026-01-03" --rows 500 --features 5 --family binomial
"$airflow" db migrate >"$root/log" 2>&1 || fail "Airflow's database could not be made"

"$airflow" dags test talglm_daily 2026-01-01 >"$root/log" 2>&1 || fail "the first night did not run"
grep -q '"files": {"reused": 0, "read": 3, "read_again": 0}' "$root/log" || fail "the window was not read"
echo "The first night read its whole window."

"$airflow" dags test talglm_daily 2026-01-02 >"$root/log" 2>&1 || fail "the good day did not run"
grep -q '"files": {"reused": 2, "read": 1, "read_again": 0}' "$root/log" || fail "old days were read"
grep -q '"n_obs": 150000' "$root/log" || fail "the window did not slide"
test "$(find "$root/summaries" -name '*-*-*.summary' | wc -l)" -eq 3 || fail "an old day's summary is left"
grep -q '"n_rows": 50000' "$root/log" || fail "not every row was predicted"
test -f "$root/models/2026-01-02.json" || fail "there is no model"
test -f "$root/predictions/day=2026-01-02/_SUCCESS" || fail "there are no predictions"
echo "The next night read only its own day, and was checked and predicted."

! "$airflow" dags test talglm_daily 2026-01-03 >"$root/log" 2>&1 || fail "the thin day passed"
grep -q "The day has only 500 rows" "$root/log" || fail "the thin day failed for another reason"
test ! -e "$root/predictions/day=2026-01-03" || fail "the thin day was predicted"
echo "The thin day was stopped by the check."

! "$airflow" dags test talglm_daily 2026-01-04 >"$root/log" 2>&1 || fail "the absent day passed"
test "$(grep -c 'Command exited with return code 3' "$root/log")" = 1 || fail "the absent day was retried"
echo "The absent day failed without a retry."

# `airflow dags trigger` gives no logical date, and `airflow dags test` always gives one.
python=$(dirname "$airflow")/python
yesterday=$("$python" -c 'from datetime import *; print(datetime.now(UTC).date() - timedelta(1))')
"$talglm" simulate "$root/data/day=$yesterday" --rows 5000 --features 5 --family binomial

# The store is down at the first try.
cat >"$root/flaky" <<END
#!/bin/sh
mkdir "$root/tried" 2>/dev/null && exit 5
exec "$talglm" "\$@"
END
chmod +x "$root/flaky"
AIRFLOW_VAR_TALGLM_COMMAND="$root/flaky" PYTHONPATH="$AIRFLOW__CORE__DAGS_FOLDER" "$python" -c '
from datetime import timedelta
from talglm_daily import talglm_daily
dag = talglm_daily()
dag.get_task("fit").retry_delay = timedelta(0)
run = dag.test(logical_date=None)
assert run.logical_date is None and run.state == "success"
' >"$root/log" 2>&1 || fail "the run without a date failed"
grep -q "Command exited with return code 5" "$root/log" || fail "the first try did not fail"
test -f "$root/predictions/day=$yesterday/_SUCCESS" || fail "the run without a date did not take yesterday"
echo "The run without a date took yesterday, and was retried after exit 5."

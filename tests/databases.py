"""Real databases that score a table. PostgreSQL is started on a socket in a temporary folder.

TEST_DATABASES chooses them: `make test-spark` sets it to spark.
"""

import atexit
import contextlib
import functools
import os
import shutil
import signal
import sqlite3
import subprocess
import tempfile
from datetime import date
from pathlib import Path

import duckdb
import numpy as np
import psycopg
import pyarrow as pa
import pyarrow.parquet as pq
from services import wait_for

# No prediction may depend on the session's zone, so it is one that no test's data has.
SESSION_ZONE = "Pacific/Auckland"
POSTGRES_TYPES = {
    "double": "float8", "float": "float4", "bool": "boolean", "string": "text", "large_string": "text",
    "date32[day]": "date", "int8": "smallint", "int16": "smallint", "uint8": "smallint", "int32": "integer",
    "int64": "bigint", "uint64": "numeric", "extension<arrow.uuid>": "uuid", "null": "text",
}  # fmt: skip


def plain(rows):
    """Return a frame or a table as a table without dictionaries, whose first column numbers the rows."""
    table = rows if isinstance(rows, pa.Table) else pa.Table.from_pandas(rows, preserve_index=False)
    columns = [c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in table.columns]
    return pa.table([np.arange(len(table)), *columns], ["row_number", *table.column_names])


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def rows_of(table):
    return zip(*(column.to_pylist() for column in table.columns), strict=True)


class Database:
    def load(self, rows):
        """Make the table `scored`."""
        raise NotImplementedError

    def run(self, statement):
        return self.connection.execute(statement).fetchall()

    def score(self, sql):
        """Return the expression's value for each row that was loaded, with NaN for NULL."""
        for statement in sql.setup:
            self.run(statement)
        values = [row[0] for row in self.run(f"SELECT {sql} AS p FROM scored ORDER BY row_number")]
        assert all(value is None or (type(value) is float and value == value) for value in values), values
        return np.array(values, float)


class DuckDb(Database):
    error = duckdb.Error

    def __init__(self):
        self.connection = duckdb.connect(config={"threads": 1})
        self.run(f"SET TimeZone = '{SESSION_ZONE}'")

    def load(self, rows):
        self.run("DROP TABLE IF EXISTS scored")
        self.connection.from_arrow(plain(rows)).create("scored")


class Sqlite(Database):
    error = sqlite3.Error

    def __init__(self):
        self.connection = sqlite3.connect(":memory:")

    def load(self, rows):
        table = plain(rows)
        self.run("DROP TABLE IF EXISTS scored")
        self.run(f"CREATE TABLE scored ({', '.join(map(quoted, table.column_names))})")
        places = ", ".join("?" * table.num_columns)
        stored = ([*map(self.stored, row)] for row in rows_of(table))
        self.connection.executemany(f"INSERT INTO scored VALUES ({places})", stored)

    @staticmethod
    def stored(value):
        if isinstance(value, int | float | str | None):
            return value
        return float(value) if hasattr(value, "as_tuple") else str(value)  # a decimal; a time or a UUID


class Postgres(Database):
    error = psycopg.Error

    def __init__(self):
        programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
        programs = programs or Path(shutil.which("initdb") or "install PostgreSQL/initdb").parent
        folder = tempfile.mkdtemp(prefix="postgres")
        options = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if os.geteuid() == 0:  # it refuses to run as root
            shutil.chown(folder, "nobody")
            options["user"] = "nobody"
        create = [programs / "initdb", "-D", "data", "-U", "test", "-A", "trust", "-E", "UTF8", "--no-sync"]
        subprocess.run([*create, "--no-locale"], check=True, **options)
        settings = ["-k", folder, "-c", "listen_addresses=", "-c", "fsync=off"]
        server = subprocess.Popen([programs / "postgres", "-D", "data", *settings], **options)
        atexit.register(self.stop, server, folder)
        self.connection = wait_for(lambda: self.connect(folder))
        self.run(f"SET TimeZone = '{SESSION_ZONE}'")

    @staticmethod
    def connect(folder):
        with contextlib.suppress(psycopg.OperationalError):
            return psycopg.connect(host=folder, port=5432, user="test", dbname="postgres", autocommit=True)

    @staticmethod
    def stop(server, folder):
        server.send_signal(signal.SIGQUIT)
        server.wait()
        shutil.rmtree(folder)

    def run(self, statement):
        cursor = self.connection.execute(statement)
        return cursor.fetchall() if cursor.description else []

    def load(self, rows):
        table = plain(rows)
        columns = (f"{quoted(field.name)} {self.type_of(field.type)}" for field in table.schema)
        self.run(f"DROP TABLE IF EXISTS scored; CREATE TABLE scored ({', '.join(columns)})")
        with self.connection.cursor().copy("COPY scored FROM STDIN") as copy:
            for row in rows_of(table):
                copy.write_row([str(value) if isinstance(value, date) else value for value in row])

    @staticmethod
    def type_of(kind):
        if pa.types.is_timestamp(kind):
            return "timestamptz" if kind.tz else "timestamp"
        return "numeric" if pa.types.is_decimal(kind) else POSTGRES_TYPES[str(kind)]


class Spark(Database):
    error = Exception

    def __init__(self):
        from pyspark.sql import SparkSession

        os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
        self.folder = tempfile.mkdtemp(prefix="spark")
        atexit.register(shutil.rmtree, self.folder)
        settings = {
            "spark.ui.enabled": "false",
            "spark.driver.host": "127.0.0.1",
            "spark.sql.session.timeZone": SESSION_ZONE,
            "spark.sql.shuffle.partitions": "1",
            "spark.sql.warehouse.dir": self.folder,
        }
        self.session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()

    def run(self, statement):
        return self.session.sql(statement).collect()

    def load(self, rows):
        path = Path(tempfile.mkdtemp(dir=self.folder)) / "rows.parquet"
        table = plain(rows)
        for number, field in enumerate(table.schema):
            if field.type == pa.uuid():
                table = table.set_column(number, field.name, [[*map(str, table[number].to_pylist())]])
        pq.write_table(table, path, coerce_timestamps="us")
        self.session.read.parquet(str(path)).createOrReplaceTempView("scored")


KINDS = {"duckdb": DuckDb, "sqlite": Sqlite, "postgres": Postgres, "spark": Spark}
DIALECTS = os.environ.get("TEST_DATABASES", "duckdb sqlite postgres").split()


@functools.cache
def database(dialect):
    """Return this process's one database of the dialect."""
    return KINDS[dialect]()

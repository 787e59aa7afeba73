"""Engines that run a scorecard's query on a table whose columns have given SQL types.

Each takes the card, the columns as {name: (type, values)}, and `to_sql`'s options.
"""

import datetime
import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

import duckdb
import pandas as pd
from extras import need


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def _load(database, columns, mark):
    rows = list(zip(*(values for _, values in columns.values()), strict=True))
    declared = ", ".join(f"{quoted(name)} {kind}" for name, (kind, _) in columns.items())
    database.execute("DROP TABLE IF EXISTS t")
    database.execute(f"CREATE TABLE t (n INTEGER, {declared})")
    insert = f"INSERT INTO t VALUES ({', '.join([mark] * (1 + len(columns)))})"
    database.executemany(insert, [(n, *row) for n, row in enumerate(rows)])


def _frame(cursor):
    names = [entry[0] for entry in cursor.description]
    return pd.DataFrame(cursor.fetchall(), columns=names).sort_values("n").drop(columns="n")


def in_duckdb(card, columns, **options):
    with duckdb.connect() as database:
        database.execute("SET TimeZone = 'America/Denver'")  # it must not matter
        _load(database, columns, "?")
        return _frame(database.execute(card.to_sql("t", "duckdb", keep="n", **options)))


def in_sqlite(card, columns, **options):
    def plain(value):
        if isinstance(value, datetime.timedelta):
            return value.total_seconds()
        return str(value) if isinstance(value, Decimal | datetime.date | datetime.time) else value

    database = sqlite3.connect(":memory:")
    _load(database, {n: (kind, map(plain, values)) for n, (kind, values) in columns.items()}, "?")
    return _frame(database.execute(card.to_sql("t", "sqlite", keep="n", **options)))


@contextmanager
def postgres():
    """Start a server of its own on loopback. It refuses to run as root."""
    import psycopg

    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    need(initdb := shutil.which("initdb") or next(iter(debian), None), "PostgreSQL's initdb")
    user = "nobody" if os.getuid() == 0 else None
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [Path(initdb).with_name(program), "-D", f"{folder}/data", *arguments]
            subprocess.run(command, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL)

        run("initdb", "-U", "tester", "-A", "trust", "-E", "UTF8", "--no-sync")
        run("pg_ctl", "-o", f"-h 127.0.0.1 -p {port} -k {folder}", "-l", f"{folder}/log", "start")
        try:
            address = {"host": "127.0.0.1", "port": port, "user": "tester", "dbname": "postgres"}
            with psycopg.connect(**address, autocommit=True) as connection:
                connection.execute("SET TimeZone = 'America/Denver'")

                def in_postgres(card, columns, **options):
                    _load(cursor := connection.cursor(), columns, "%s")
                    return _frame(cursor.execute(card.to_sql("t", "postgres", keep="n", **options)))

                yield in_postgres
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


_SPARK_TYPES = {
    "DOUBLE PRECISION": "DOUBLE",
    "TEXT": "STRING",
    "CHAR(24)": "STRING",
    "TIME": "STRING",
    "TIMESTAMPTZ": "TIMESTAMP",
    "TIMESTAMP": "TIMESTAMP_NTZ",
    "INTERVAL": "INTERVAL DAY TO SECOND",
}


@contextmanager
def spark():
    """In local mode, on loopback. Values go in as the hexadecimal bytes of their texts."""
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.sql.warehouse.dir": folder,
            "spark.sql.session.timeZone": "America/Denver",
        }
        session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()

        def literal(value):
            if isinstance(value, datetime.timedelta):
                value = f"{value.days} {datetime.timedelta(seconds=value.seconds)}"
            return "NULL" if value is None else f"'{str(value).encode().hex()}'"

        def in_spark(card, columns, **options):
            rows = enumerate(zip(*(values for _, values in columns.values()), strict=True))
            values = ", ".join(f"({n}, {', '.join(map(literal, row))})" for n, row in rows)
            typed = (
                f"CAST(CAST(UNHEX(col{place}) AS STRING) AS {_SPARK_TYPES.get(kind, kind)}) "
                f"AS `{name.replace('`', '``')}`"
                for place, (name, (kind, _)) in enumerate(columns.items(), 2)
            )
            table = session.sql(f"SELECT col1 AS n, {', '.join(typed)} FROM VALUES {values}")
            table.write.mode("overwrite").parquet(f"{folder}/t")
            session.read.parquet(f"{folder}/t").createOrReplaceTempView("t")
            result = session.sql(card.to_sql("t", "spark", keep="n", **options))
            frame = pd.DataFrame(map(tuple, result.collect()), columns=result.columns)
            return frame.sort_values("n").drop(columns="n")

        try:
            yield in_spark
        finally:
            session.stop()

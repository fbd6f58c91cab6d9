"""Seconds and peak memory of `omnigym fit` on a synthetic log of a million rows.

Each fit is the whole command in a fresh process, with its imports, scenario file and picture.
Usage: python scripts/speed_orders.py [--rows N] [FORM ...]
"""

import argparse
import io
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

FORMS = ("csv", "shopify", "parquet", "xlsx")
SHOPIFY_COLUMNS = 75


def write_log(form: str, rows: int, path: Path) -> int:
    """Write five products' sales over 90 days, and return the units of the first."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv, parquet

    generator = np.random.default_rng(0)
    seconds = (generator.beta(2, 1.2, rows) * 90 * 86_400).astype("timedelta64[s]")
    places = pa.array(["web", *(f"Store {number}" for number in range(1, 21))])
    place, product = generator.integers(21, size=rows), generator.integers(5, size=rows)
    quantity = generator.choice([-1, 1, 2], rows, p=[0.02, 0.9, 0.08])
    columns = {
        "time": pa.array(np.datetime64("2024-10-01") + seconds),
        "location": places.take(place),
        "product": pa.array([f"SKU-{number}" for number in range(5)]).take(product),
        "quantity": pa.array(quantity),
    }
    if form == "shopify":
        columns = {
            "Name": pa.array(np.arange(rows)),
            "Created at": pc.binary_join_element_wise(columns["time"].cast("string"), "-0700", " "),
            "Lineitem quantity": columns["quantity"],
            "Lineitem sku": columns["product"],
            "Financial Status": pa.repeat("paid", rows),
            "Cancelled at": pa.nulls(rows, "string"),
            "Location": pc.if_else(place == 0, "", columns["location"]),
            "Source": pc.if_else(place == 0, "web", "pos"),
            "Notes": pa.repeat("Ring twice,\nthen wait", rows),
        }
        fillers = [pa.repeat(text, rows) for text in ("12 Example Road", None, 19.99, None)]
        columns |= {f"Other {n}": fillers[n % 4] for n in range(len(columns), SHOPIFY_COLUMNS)}
    table = pa.table(columns)
    if form == "parquet":
        parquet.write_table(table, path)
    elif form == "xlsx":
        write_workbook(table, path)
    else:
        csv.write_csv(table, path)
    return int(quantity[(product == 0) & (quantity > 0)].sum())


def write_workbook(table, path: Path) -> None:
    """openpyxl writes the header and one row, whose XML then stands for all: that is quicker."""
    import openpyxl

    book, small = openpyxl.Workbook(), io.BytesIO()
    book.active.append(table.column_names)
    book.active.append(list(table.slice(0, 1).to_pylist()[0].values()))
    book.save(small)
    text = '<c r="{}" t="inlineStr"><is><t>{}</t></is></c>'.format
    days = table["time"].cast("int64").to_numpy() / 86_400 + 25_569
    cells = zip(days.tolist(), *(column.to_pylist() for column in table.columns[1:]), strict=True)
    rows = "".join(
        f'<row r="{n}"><c r="A{n}" s="1"><v>{day}</v></c>{text(f"B{n}", place)}'
        f'{text(f"C{n}", product)}<c r="D{n}"><v>{quantity}</v></c></row>'
        for n, (day, place, product, quantity) in enumerate(cells, 2)
    )
    with ZipFile(small) as old, ZipFile(path, "w", ZIP_DEFLATED, compresslevel=1) as new:
        for name in old.namelist():
            xml = old.read(name).decode().replace("A1:D2", f"A1:D{len(days) + 1}")
            new.writestr(name, re.sub('<row r="2".*</row>', lambda _: rows, xml))


def measure(form: str, rows: int, folder: Path) -> str:
    """One line of results. The log is written by another process, whose memory does not count."""
    path = folder / f"log.{'csv' if form == 'shopify' else form}"
    writer = [sys.executable, __file__, form, "--rows", str(rows), "--write", str(path)]
    units = int(subprocess.check_output(writer))
    command = [sys.executable, "-m", "omnigym", "fit", str(path), "--online", "web", "--json"]
    command += ["--product", "SKU-0", "--out", str(folder / "season.toml"), "--overwrite"]
    with (folder / "fit.json").open("w+") as output:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        output.seek(0)
        if status or sum(json.load(output)["units"].values()) != units:
            raise SystemExit(f"{form}: the fit failed, or did not count the {units:,} units")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (
        f"{form:8} {rows:,} rows, {path.stat().st_size / 1e6:4.0f} MB: {seconds:5.1f} s "
        f"({usage.ru_utime + usage.ru_stime:.1f} CPU s), peak memory {peak / 1e6:,.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("forms", nargs="*", help=f"of {FORMS}; by default all")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--write", type=Path, help="only write the log, to this file")
    arguments = parser.parse_args()
    if unknown := set(arguments.forms) - set(FORMS):
        parser.error(f"unknown form {unknown.pop()!r}; choose from {', '.join(FORMS)}")
    for form in arguments.forms or FORMS:
        if arguments.write:
            print(write_log(form, arguments.rows, arguments.write))
            return
        with tempfile.TemporaryDirectory() as folder:
            print(measure(form, arguments.rows, Path(folder)), flush=True)


if __name__ == "__main__":
    main()

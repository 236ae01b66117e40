"""`falp plan`: from a sales file to each product's order."""

import argparse
import csv
from pathlib import Path
from typing import Any

import pandas as pd

from falp.apps.planning.planner import Planner
from falp.apps.planning.records import SOLD_OUT, read_stocked, write_records
from falp.apps.planning.shop import (
    ProductPlan,
    Task,
    example_sales,
    orders_table,
    plan_product,
    readable,
    source_of_gain,
    write_page,
)
from falp.apps.planning.terms import term_names
from falp.apps.sales.reading import read_sales
from falp.apps.sales.side_files import EVERY_PRODUCT, read_marks, read_stock, read_terms
from falp.apps.sales.spellings import MARKS, readings
from falp.apps.text import Commands, parse_value, print_table, say, write_csv
from falp.utils import checks
from falp.utils.jobs import Failed, run_jobs
from falp.utils.machine import usable_cores
from falp.utils.progress import progress_bar

_EXAMPLE_TERMS = {"lifetime": 2, "lead_time": 1, "disposal_cost": 3, "lost_sale_cost": 7}
_READING = ("dayfirst", "decimal", "missing", "returns", "encoding", "sheet", "date")
_TERM_HELP = {
    "lifetime": "days on which a unit can be sold (default: it keeps)",
    "lead_time": "days from an order to its delivery (default: 1)",
    "disposal_cost": "of a unit that expires",
    "lost_sale_cost": "of a unit that was wanted in vain",
    "holding_cost": "of a unit that stays overnight",
    "order_cost": "of a unit ordered",
    "fixed_order_cost": "of placing an order",
    "backlog_cost": "of a unit of demand that waits a day",
    "max_backlog": "units of unmet demand that wait (default: 0)",
    "max_order": "the largest order",
    "pack_size": "units in a pack",
    "lifo_share": "the share of demand that takes the newest stock",
    "discount": "of one day (default: 0.99)",
}


def add_commands(commands: Commands) -> None:
    plan = commands.add_parser("plan", help="turn a sales file into each product's next order")
    plan.set_defaults(run=_plan)
    add = plan.add_argument
    add("sales", nargs="?", type=Path, help="a CSV file or a workbook of daily sales")
    add("--example", action="store_true", help="run on generated sales instead")
    add(
        "--stock",
        action="append",
        default=[],
        metavar="FILE|NAME=N,N",
        help="stock by age, oldest first, then open orders: a file with a row for each product, or "
        "one product's numbers (default: nothing)",
    )
    add(
        "--products",
        type=Path,
        metavar="FILE",
        help="a row of terms for each product, over the flags",
    )
    add(
        "--closed",
        default="",
        metavar="DATES",
        help="days of closure, such as 2026-12-25,2026-12-26",
    )
    add(
        "--sold-out",
        type=Path,
        metavar="FILE",
        help="rows of date and product that sold out (default: they are inferred)",
    )
    add("--expect", type=Path, metavar="FILE", help="rows of date, product and your own forecast")
    add("--only", metavar="NAMES", help="plan only these products, separated by commas")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="write orders.csv and plan.html here, and remember the orders for the next run",
    )
    add("--jobs", type=int, help="products to plan at once (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="plan the products on this Dask cluster")
    add = plan.add_argument_group("terms; costs not given are 0").add_argument
    for name, text in _TERM_HELP.items():
        add(
            f"--{name.replace('_', '-')}",
            type=parse_value,
            default=argparse.SUPPRESS,
            metavar="N",
            help=text,
        )
    add = plan.add_argument_group("for a file that is ambiguous").add_argument
    add(
        "--columns",
        metavar="NAMES",
        help="the products' columns, PRODUCT,QUANTITY, or PRODUCT if each row is one unit",
    )
    add(
        "--day-first",
        dest="dayfirst",
        action="store_const",
        const=True,
        help="01/02 is in February",
    )
    add(
        "--month-first",
        dest="dayfirst",
        action="store_const",
        const=False,
        help="01/02 is in January",
    )
    add("--date", metavar="COLUMN", help="the column that dates a sale, if several hold dates")
    add("--decimal", metavar="point|comma", help="the decimal mark")
    add("--missing", metavar="closed|zero", help="what a day with no figure was")
    add("--returns", metavar="subtract|ignore", help="what to do with negative quantities")
    add("--encoding", help="such as cp1250")
    add("--sheet", help="of a workbook with several")


def _plan(options: argparse.Namespace) -> int:
    jobs = checks.whole("--jobs", usable_cores() if options.jobs is None else options.jobs)
    sales = _sales(options)
    reading = _reading(sales)
    print(reading, flush=True)  # first, so that a misreading shows before any waiting
    stocked = read_stocked(options.out, list(sales.columns))
    tasks, plans, strays = _tasks(sales, stocked, options)
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    pending = [task for task in tasks if task.product not in plans]
    with progress_bar("Products", len(pending)) as show:
        results = run_jobs(plan_product, pending, jobs, options.scheduler)
        for done, (task, result) in enumerate(results, start=1):
            plans[task.product] = result
            show(done)
    table = orders_table(tasks, plans)
    planned = {name: plan for name, plan in plans.items() if isinstance(plan, ProductPlan)}
    remarks = [*strays, *_remarks(tasks, planned), *source_of_gain(plans.values())]
    print(f"Orders to place on the morning of {pd.Timestamp(table['date'][0]):%A %Y-%m-%d}:")
    print_table(readable(table), text_columns=1)
    print("\n".join(remarks))
    if options.out:
        write_csv(table, options.out / "orders.csv", names="product")
        write_page(tasks, plans, [reading, *remarks], options.out / "plan.html")
        write_records(options.out, planned, stocked)
        print(f"Wrote {options.out / 'orders.csv'} and {options.out / 'plan.html'}")
    failures = len(plans) - len(planned)
    if failures:
        say(f"{failures} product(s) could not be planned; their notes say why.")
    return 1 if failures else 0


def _sales(options: argparse.Namespace) -> pd.DataFrame:
    if options.example == (options.sales is not None):
        raise ValueError("give a sales file or --example; see: falp plan --help")
    if options.example:
        return example_sales()
    columns = options.columns and _names(options.columns)
    return read_sales(options.sales, columns=columns, **{n: getattr(options, n) for n in _READING})


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]


def _reading(sales: pd.DataFrame) -> str:
    totals, first, last = sales.sum().sort_values(ascending=False), sales.index[0], sales.index[-1]
    largest = checks.some_of(f"{total:,.0f} {name}" for name, total in totals.items())
    return (
        f"{sales.attrs.get('reading', 'These sales are made up.')} From {first:%Y-%m-%d} to "
        f"{last:%Y-%m-%d}, {totals.sum():,.0f} units were sold: {largest}."
    )


def _tasks(
    sales: pd.DataFrame, stocked: dict[str, pd.Series], options: argparse.Namespace
) -> tuple[list[Task], dict[str, ProductPlan | Failed], list[str]]:
    """A task for each product, the failures of those with wrong terms, and remarks on the files."""
    products, strays = list(sales.columns), list[str]()
    spelled = {product.casefold(): product for product in products}
    decimal = options.decimal and MARKS[checks.choice("--decimal", options.decimal, MARKS)]

    def matched(by_name: dict[str, Any], flag: str) -> dict[str, Any]:
        """With the sales file's own spellings of the names."""
        named = {spelled.get(name.casefold(), name): entry for name, entry in by_name.items()}
        if unknown := [name for name in named if name and name not in products]:
            strays.append(
                f"In {flag} but not in the sales, so not planned: {checks.some_of(unknown)}."
            )
        return named

    def marks(path: Path | None, flag: str) -> dict[str, pd.Series]:
        how = flag == "--sold-out", options.dayfirst, decimal, options.encoding
        return matched(read_marks(path, *how), flag) if path else {}

    flags = (_EXAMPLE_TERMS if options.example else {}) | {
        n: v for n, v in vars(options).items() if n in _TERM_HELP
    }
    flags["closed"] = [date.strip() for date in options.closed.split(",") if date.strip()]
    own, how = {}, (options.encoding, decimal)
    if options.products:
        own = matched(read_terms(options.products, term_names(), *how), "--products")
    stock = matched(_stock(options, products, decimal), "--stock")
    sold_out, expected = marks(options.sold_out, "--sold-out"), marks(options.expect, "--expect")
    if options.sold_out and not sold_out:  # a file with no rows says that nothing sold out
        sold_out = {EVERY_PRODUCT: pd.Series(dtype=float)}
    wanted = products if options.only is None else _names(options.only)
    wanted = [
        checks.choice("--only product", spelled.get(n.casefold(), n), products) for n in wanted
    ]
    if not wanted:
        raise ValueError("--only names no product; give some, or leave it out")
    tasks, failures = [], dict[str, ProductPlan | Failed]()
    for product in (wanted := list(dict.fromkeys(wanted))):
        planner, days = None, sold_out.get(product, sold_out.get(EVERY_PRODUCT))
        try:
            terms = flags | own.get(product, {})
            planner = Planner(**terms, expected=expected.get(product), stocked=stocked.get(product))
        except ValueError as error:
            failures[product] = Failed(str(error))
            if len(failures) == len(wanted):
                raise
        flagged = None if days is None else days > 0
        tasks.append(Task(product, sales[product], planner, stock.get(product), flagged))  # type: ignore[arg-type]
    return tasks, failures, strays


def _stock(
    options: argparse.Namespace, products: list[str], decimal: str | None
) -> dict[str, list[float]]:
    stock: dict[str, list[float]] = {}
    for given in options.stock:
        name, _, numbers = given.rpartition("=")
        cells = [cell.strip() for cell in numbers.split(",")]
        if Path(given).is_file() or not all(map(readings, cells)):
            stock |= read_stock(Path(given), options.encoding, decimal)
        elif name or len(products) == 1:
            spelled = {each.casefold(): each for each in products}
            name = name.strip() or products[0]
            stock[
                checks.choice("--stock product", spelled.get(name.casefold(), name), products)
            ] = [min(readings(cell).values()) for cell in cells]
        else:
            raise ValueError(
                f"--stock {given} names no product; write --stock '{products[0]}={given}', or "
                "give a file"
            )
    return stock


def _remarks(tasks: list[Task], plans: dict[str, ProductPlan]) -> list[str]:
    remarks = [
        "Cost, waste and fill rate are from a backtest on the last 30% of the days. In brackets is "
        "the better of two simple rules, chosen on the days before.",
    ]
    if any(len(plan.sold_out) for plan in plans.values()):
        remarks.append(
            f"On the days taken as sold out, demand is estimated above the sales. --out lists them "
            f"all in {SOLD_OUT}. If they are wrong, give the true ones with --sold-out."
        )
    if unknown := [task.product for task in tasks if task.stock is None]:
        which = (
            ""
            if len(unknown) == len(tasks)
            else f" for {', '.join(unknown[:10])}{' ...' * (len(unknown) > 10)}"
        )
        remarks.insert(
            0, f"With no --stock{which}, nothing is taken to be on the shelf or on order."
        )
    return remarks

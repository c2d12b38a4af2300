"""The command line's options."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

from lqinfer import __version__
from lqinfer.cli.reading_options import add_inspect_command, add_reading_options

_EXAMPLE = """\
examples:
  lqinfer fit run*.csv --states T1 T2 --actions Q1 --time Time \\
      --x-target T1=45 --limits 0 100 --pid --report heater.html
  lqinfer fit run*.csv --states T1 T2 --actions Q1 --time Time \\
      --q 1 0 --r 0.01 --horizon 20 --x-target 50 0 --report heater.html

Lists take spaces or commas. Targets, tolerances, limits and PID settings may be
by name: T1=45. A matrix is one number (times the identity), its diagonal, or
rows: "1,0.2;0.2,1". The policy is u = -K[t] x + k[t].
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # So that -1e3 and -1,2 are values, not options.
        self._negative_number_matcher = re.compile(r"^-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lqinfer: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="lqinfer", description="Linear-quadratic gains from logs, with intervals.")
    top.add_argument("--version", action="version", version=f"lqinfer {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("demo", help="fit simulated logs, beside the known truth")
    demo.add_argument("--episodes", type=int, default=50, help="how many to simulate (50)")
    demo.add_argument("--seed", type=int, default=0, help="for the logs and the bootstrap (0)")

    fit = commands.add_parser(
        "fit",
        help="fit logged states and actions, and tune a controller",
        usage="%(prog)s FILE... --states ... --actions ... --x-target ... [options]",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add_reading_options(fit)
    numbers: dict[str, Any] = {"nargs": "+", "metavar": "X"}
    switch: dict[str, Any] = {"action": "store_const", "const": True}

    add = fit.add_argument_group(
        "the cost",
        "A target is enough for a controller and its verdict. Tolerances are what you would just "
        "accept, and by default come from the logs' spread.",
    ).add_argument
    add("--x-target", **numbers, help="set point of the states (0)")
    add("--tolerance", **numbers, help="of each state's distance from its set point")
    add("--move-tolerance", **numbers, help="of each action's change in one step")
    add("--action-tolerance", **numbers, help="of each action's distance from --u-target (any)")
    add("--u-target", **numbers, help="set point of the actions (logged mean; 0 with weights)")
    add("--horizon", metavar="T", help="number of steps, or 'inf' for the stationary gain (inf)")
    add("--discount", type=float, metavar="X", help="per step (1)")

    add = fit.add_argument_group(
        "the cost, by weights", "In place of tolerances, give --q, --r and --horizon."
    ).add_argument
    add("--q", **numbers, help="weight on the states")
    add("--r", **numbers, help="weight on the actions")
    add("--r-move", **numbers, help="weight on changes of the actions (0)")
    add("--q-terminal", **numbers, help="weight on the last state (as --q)")
    add("--cross", **numbers, help="weight N in 2 x'Nu, a row for each state")
    add("--indefinite", **switch, help="admit weights that are not semidefinite")

    add = fit.add_argument_group(
        "the model and the bootstrap",
        "The model is chosen from the logs, unless an option belongs to one: --order, --drift and "
        "--feedthrough to hidden state, and --lags to --bias-correction to least squares.",
    ).add_argument
    add("--least-squares", **switch, help="take the readings as the whole state, without noise")
    add("--hidden-state", **switch, help="allow for noisy sensors and unlogged states in any case")
    add("--random-coefficients", choices=["step", "episode"], help="what A and B vary by")
    answers = ["auto", "yes", "no"]
    add("--drift", choices=answers, help="with hidden state: a load that wanders (auto)")
    add(
        "--feedthrough",
        choices=answers,
        help="with hidden state: readings answer their own row (auto)",
    )
    add("--order", metavar="N", help="the number of states, hidden ones included (auto)")
    add("--lags", metavar="N", help="stack N steps into the state, or auto (1)")
    add("--delay", metavar="N", help="steps before the actions act: 3, one each as in 1,3, or auto")
    add(
        "--half-life",
        type=float,
        metavar="N",
        help="forget old data: the number of transitions after which a row counts half",
    )
    add("--known-a", **numbers, help="entries of A that are known, with nan for the others")
    add("--known-b", **numbers, help="the same for B")
    add("--no-intercept", **switch, help="fit no constant drift")
    add("--time-varying", **switch, help="fit each stage apart, from aligned episodes")
    add("--bias-correction", **switch, help="for plants near a unit root")
    add("--unit", help="what is resampled: auto, episode or a block length (auto)")
    add("--weights", choices=["exponential", "folded_normal"], help="(exponential)")
    add("--replicas", type=int, metavar="N", help="(1000)")
    add("--seed", type=int, metavar="N", help="(0)")
    add("--jobs", type=int, metavar="N", help="threads (1)")

    add = fit.add_argument_group("the controller").add_argument
    add("--pid", **switch, help="tune PI loops, in place of the full controller")
    add("--derivative", **switch, help="tune PID loops")
    _add_limits(add)
    _add_loop_options(add)
    add(
        "--integral",
        nargs="?",
        type=float,
        const=True,
        metavar="SPEED",
        help="leave no offset (on with tolerances, off with weights)",
    )
    add("--no-integral", action="store_const", const=False, dest="integral", help="leave it off")
    add("--cautious", **switch, help="use the gains that do best over the replica plants")
    add("--receding", **switch, help="apply the first stage's law for ever")
    add("--baseline", **numbers, help="today's gain on target - reading, a row for each action")
    add("--baseline-intercept", **numbers, help="makes that rule: intercept - gain * reading")
    _add_pid_settings(add, "--baseline-", "or today's PID: its")
    add("--c-file", metavar="FILE", help="write the controller as C99")
    add("--c-name", metavar="NAME", help="the prefix of its functions (the file's name)")
    add("--c-dtype", choices=["double", "float"], help="its precision (double)")
    add("--save-controller", metavar="FILE", help="save it, for monitor and Controller.load")

    add = fit.add_argument_group("output").add_argument
    add("--alpha", type=float, default=0.05, help="miss rate of the intervals (0.05)")
    methods = ["quantile", "se", "simultaneous", "norm_ball", "anytime"]
    add("--interval", choices=methods, help="(quantile)")
    add(
        "--planned",
        type=int,
        metavar="N",
        help="with --interval anytime, the size at which the interval should be tightest: "
        "episodes, or transitions of one record",
    )
    add(
        "--format", choices=["summary", "csv", "json", "latex"], default="summary", help="(summary)"
    )
    add("--full", **switch, help="a summary with the gains on hidden states, and all details")
    add("--report", metavar="PAGE", help="also write a self-contained HTML page")
    add("--validate", nargs="+", metavar="FILE", help="held-out logs to check the model on")
    add("--hold-out", type=float, metavar="SHARE", help="or keep this last share out of the fit")
    add("--save", metavar="FIT", help="save the fit, to add logs later")
    add("--resume", metavar="FIT", help="add the logs to this saved fit, and save it again")
    add(
        "--continues", action="store_true", help="with --resume: the log carries on the last record"
    )
    add_inspect_command(commands)
    _add_experiment_command(commands)
    _add_monitor_command(commands)
    for adding in (
        add,
        *(commands.choices[name].add_argument for name in ("inspect", "experiment")),
    ):
        adding("--force", action="store_true", help="replace files even if data are lost with them")
    return top


def _add_limits(add: Callable[..., object]) -> None:
    add("--limits", nargs=2, metavar=("LOW", "HIGH"), help="of every action")
    add("--low", nargs="+", metavar="X", help="or the lowest of each action")
    add("--high", nargs="+", metavar="X", help="and the highest of each")


def _add_loop_options(add: Callable[..., object]) -> None:
    add("--rate-limits", nargs="+", metavar="X", help="largest change of each action in one step")
    add("--pairs", nargs="+", metavar="ACTION=STATE", help="the reading of each PID loop")


def _add_pid_settings(add: Callable[..., object], prefix: str, whose: str) -> None:
    add(f"{prefix}kp", nargs="+", metavar="X", help=f"{whose} gain, in the ISA form")
    add(f"{prefix}ti", nargs="+", metavar="X", help="its integral time: s for dates, or as logged")
    add(f"{prefix}td", nargs="+", metavar="X", help="its derivative time (0)")


def _add_monitor_command(commands: argparse._SubParsersAction[Any]) -> None:
    monitor = commands.add_parser(
        "monitor",
        help="check logs under a controller against what was promised",
        usage="%(prog)s FIT FILE... (--controller FILE | --kp X --ti X) [options]",
        description="The logs are read as the fit's were, unless options say otherwise.",
    )
    monitor.add_argument("fit", metavar="FIT", help="a fit to logs, from fit --save")
    add = monitor.add_argument_group("what ran the plant").add_argument
    add("--controller", metavar="FILE", help="from fit --save-controller")
    _add_pid_settings(add, "--", "or a PID's")
    _add_limits(add)
    _add_loop_options(add)
    add("--reference", nargs="+", metavar="COLUMN", help="the logged set points: SP, or T1=SP")
    add("--x-target", nargs="+", metavar="X", help="or fixed ones (the controller's own)")
    add = monitor.add_argument_group("output").add_argument
    add("--alpha", type=float, default=0.05, help="miss rate, and most false alarms (0.05)")
    add("--format", choices=["summary", "json"], default="summary", help="(summary)")
    add_reading_options(monitor)


def _add_experiment_command(commands: argparse._SubParsersAction[Any]) -> None:
    add = commands.add_parser(
        "experiment",
        help="plan the actions to log next, as a CSV",
        usage="%(prog)s FIT --steps N --limits LOW HIGH [options]",
    ).add_argument
    add("fit", metavar="FIT", help="a fit to logs, from fit --save")
    add("--steps", type=int, required=True, metavar="N", help="the experiment's length")
    _add_limits(add)
    add(
        "--state-limits",
        nargs="+",
        action="extend",
        metavar="NAME=LOW:HIGH",
        help="ranges to keep the states in",
    )
    add(
        "--initial-state",
        nargs="+",
        metavar="X",
        help="(the record's end, or the episodes' starts)",
    )
    add(
        "--gain",
        nargs="+",
        metavar="X",
        help="feedback to plan on top of: auto, none, or a row for each action (auto)",
    )
    add("--episode-length", type=int, metavar="N", help="split the steps into episodes")
    add("--alpha", type=float, default=0.05, help="miss rate of the states' band (0.05)")
    add("--seed", type=int, default=0, metavar="N", help="(0)")
    add("--output", metavar="FILE", help="write the CSV here, instead of printing it")

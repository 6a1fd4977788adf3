"""The commands that make or use a run: fit, eval, frontier, render and export."""

import contextlib
import json
import re
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

import rsq
from rsq.cli.arguments import add_command, add_recipe, add_run, add_trust
from rsq.errors import InputError, say
from rsq.verdict import KEPT, Budget

SURVEY = 1000  # episodes


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "fit", fit)
    add_recipe(parser)
    parser.add_argument("--out", metavar="DIR", help="the run folder (default: a new one under runs/)")
    parser.add_argument("--resume", action="store_true", help="go on from the last checkpoint in --out")

    parser = add_command(commands, "eval", evaluate)
    parser.add_argument("run", metavar="RUN", help="a run folder, or your own controller as module:name")
    add_trust(parser)
    parser.add_argument("--env", metavar="ID", help="default: the recipe's eval.env, or else the training environment")
    parser.add_argument("--seeds", type=_seeds, metavar="A,B", help="default: 0,5,10,15,20")
    parser.add_argument("--episodes", type=int, metavar="N", help="episodes for each seed (default: 20)")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--settle", action="store_true", help="play on until the verdict is known, to 50,000 episodes")
    parser.add_argument("--check", action="store_true", help="exit 0 only for kept; settles, unless given --episodes")
    parser.add_argument("--worst-cost", type=_budget, metavar="W", help="the most that an episode can cost, for kept")
    parser.add_argument("--independent", action="store_const", const=True, help="as env.independent=true")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=A,B", help="a row for each value of an argument"
    )
    parser.add_argument(
        "overrides", nargs="*", metavar="env.kwargs.NAME=VALUE", help="for a controller, any recipe key"
    )
    _add_budget(parser)

    parser = add_command(commands, "frontier", frontier)
    add_run(parser)
    parser.add_argument("controllers", nargs="*", metavar="module:name", help="your own controller, to stand beside it")
    parser.add_argument("--env", metavar="ID", help="measure it again there, and keep that for --budget")
    parser.add_argument("--episodes", type=int, metavar="N", help=f"with --env: episodes in all (default: {SURVEY:,})")
    parser.add_argument("--json", action="store_true", help="print a JSON list of the points")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw it, as .png, .svg or .pdf")

    parser = add_command(commands, "render", render)
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a run folder; several are drawn side by side")
    add_trust(parser)
    parser.add_argument("--out", required=True, type=Path, metavar="FILE.gif", help="the file to write")
    parser.add_argument("--env", metavar="ID", help="default: as for eval, from the first run")
    parser.add_argument("--seed", type=int, metavar="N", help="the episode's seed, as eval prints it (default: 0)")
    parser.add_argument("--worst", action="store_true", help="replay the first run's worst evaluation episode")
    _add_budget(parser)

    parser = add_command(commands, "export", export)
    add_run(parser)
    parser.add_argument("--out", required=True, type=Path, metavar="FILE.onnx", help="the file to write")
    parser.add_argument("--opset", type=int, default=13, metavar="N", help="ONNX's, from 13 (the default) to 20")
    parser.add_argument("--unsafe", action="store_true", help="export a run even if it is broken or unfinished")
    _add_budget(parser)


def _add_budget(parser: ArgumentParser) -> None:
    meaning = "use the point of the frontier that suits this budget: a number, or such as heat=5,wear=1"
    parser.add_argument("--budget", type=_budget, metavar="B", help=meaning)


def fit(options: Namespace) -> None:
    """Train a policy, and score it."""
    run = _opened(rsq.fit(options.recipe, options.overrides, options.out, resume=options.resume))
    from rsq.evaluation.report import print_scores
    from rsq.runs.evidence.digest import current_scores

    print_scores(current_scores(run))
    print(f"\nThe run is in {run.path}")


def evaluate(options: Namespace) -> int:
    """Score a run's policy or your own controller, with intervals and a verdict on the budget."""
    from rsq.envs.controllers import is_controller
    from rsq.recipe.load import conditions_of
    from rsq.verdict.score import Score

    given = _given(options, "env seeds episodes trust budget settle worst_cost independent")
    if is_controller(options.run):
        has_budget = options.budget is not None
        given["overrides"] = options.overrides
    else:
        has_budget = _opened(options.run).settings()["loss"].get("budget") is not None
        given |= conditions_of(options.overrides)
    if options.episodes is None and (options.check or (options.set and has_budget)):
        given["settle"] = True
    from rsq.evaluation.report import print_scores, print_stress
    from rsq.evaluation.stress import stress

    with contextlib.redirect_stdout(sys.stderr):  # an environment may print
        scores = stress(options.run, options.set, **given) if options.set else {"": rsq.evaluate(options.run, **given)}
    if options.json:
        print(json.dumps(list(scores.values()) if options.set else scores[""]))
    elif options.set:
        print_stress({name: Score.from_data(score) for name, score in scores.items()})
    else:
        print_scores([Score.from_data(scores[""])])
    verdicts = [(score["budget"] or {"verdict": "the run has no budget"})["verdict"] for score in scores.values()]
    if failed := options.check and [verdict for verdict in verdicts if verdict != KEPT]:
        say(f"rsq: the check failed: {', '.join(dict.fromkeys(failed))}.")
    return int(bool(failed))


def frontier(options: Namespace) -> None:
    """Show what a run earns at each level of risk."""
    run = _opened(options.run)
    if options.episodes is not None and not options.env:
        raise InputError("--episodes is for measuring again: add --env ID.")
    if options.plot:
        run.check_output(options.plot)
        if options.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"Give --plot a name that ends in .png, .svg or .pdf, not {options.plot}.")
    if not (frontiers := run.frontiers()) and not options.env:
        raise run.no_frontier()
    from rsq.envs.controllers import Controller
    from rsq.evaluation import measure_frontier
    from rsq.evaluation.controllers import score_beside
    from rsq.evaluation.report import print_frontier

    if options.env:
        with contextlib.redirect_stdout(sys.stderr):  # an environment may print
            episodes = SURVEY if options.episodes is None else options.episodes
            frontiers = [measure_frontier(run, options.env, episodes, options.trust)]
    for name in options.controllers:
        with contextlib.redirect_stdout(sys.stderr):
            for each in frontiers:
                each.baseline[name] = score_beside(run, Controller(name), options.trust, each.env)
    if options.json:
        print(json.dumps([point.to_data() for each in frontiers for point in each.points]))
    else:
        for each in frontiers:
            print_frontier(each)
    if options.plot:
        from rsq.study.figures import frontier_plot

        frontier_plot(frontiers).write(options.plot)
        say(f"Wrote {options.plot}")


def render(options: Namespace) -> None:
    """Record an episode as a GIF."""
    for run in options.runs:
        _opened(run)
    from rsq.console.digits import number
    from rsq.study.render import render

    with contextlib.redirect_stdout(sys.stderr):  # an environment may print
        films = render(options.runs, options.out, **_given(options, "env seed worst trust budget"))
    for film in films:
        print(f"{film.name}: {', '.join(f'{name} {number(total)}' for name, total in film.totals().items())}")
    say(f"Wrote {options.out}")


def export(options: Namespace) -> None:
    """Write a run's policy as one ONNX file."""
    (run := _opened(options.run)).check_output(options.out)
    from rsq.policy import load_agent
    from rsq.policy.deployed import instructions
    from rsq.policy.export import export_onnx
    from rsq.policy.release import released

    agent = load_agent(run, options.trust, options.budget)
    verdict = released(run, agent, options.unsafe)
    export_onnx(agent, verdict, options.out, options.opset)
    provided = f", provided that {'; and that '.join(verdict['provided'])}" if verdict["provided"] else ""
    known = "It has no budget." if verdict["budget"] is None else f"Its budget is {verdict['verdict']}{provided}."
    say(" ".join([f"Wrote {options.out}.", known, *instructions(agent)]))


def _given(options: Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names.split()}


def _opened(path: str | Path) -> Any:
    """Call it before the slow imports, so that a wrong folder is refused at once."""
    from rsq.runs.folder import Run

    return Run.open(path)


def _budget(text: str) -> Budget:
    """Also in the braces of a recipe: {heat: 5, wear: 1}."""
    pairs = [re.split(r"[=:](?=[^=:]*$)", each) for each in text.strip("{} ").split(",")]
    try:
        if len(pairs) == len(pairs[0]) == 1:
            return float(text)
        if len(budget := {key.strip(" '\""): float(value) for key, value in pairs}) == len(pairs) and all(budget):
            return budget
    except ValueError:
        pass
    raise ArgumentTypeError(f"should be a number, or one for each key such as heat=5,wear=1, not {text!r}")


def _seeds(text: str) -> list[int]:
    try:
        return [int(seed) for seed in text.strip("[] ").split(",")]
    except ValueError:
        raise ArgumentTypeError(f"should be whole numbers with commas between, such as 0,5,10, not {text!r}") from None

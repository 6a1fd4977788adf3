"""Lightning's own callbacks and loggers, and a user's, beside rsq's. And a fit in a real notebook kernel."""

import datetime
import functools
import queue
import re
from pathlib import Path

import pytest
import torch
from jupyter_client.manager import start_new_kernel
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    LearningRateMonitor,
    ModelCheckpoint,
    TQDMProgressBar,
)
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_runs import assert_same
from toys import TINY, scores_of

import rsq
from rsq.runs.folder import Run
from rsq.runs.storage import load_tensors
from rsq.training.trainer import find_device

# A hundred epochs of one round. The first episodes end in the third.
NOISE = [
    *TINY,
    "env.id=toys:Noise-v0",
    "train.frames=2000",
    "train.frames_per_update=20",
    "env.max_steps=70",
]
BUDGET = "loss.budget=200"
SHORT = [*NOISE, "train.frames=200"]
pytestmark = pytest.mark.usefixtures("command")


def fit(recipe, overrides, **options):
    return Run(rsq.fit(recipe, overrides, options.pop("out", "run"), **options))


def never_better(monitor, patience=2):
    return EarlyStopping(monitor, min_delta=1e9, patience=patience)


@pytest.mark.parametrize(
    ("monitor", "frames"), [("loss/total", 80), ("episode/return", 120), ("validation/return", 660)]
)
def test_early_stopping_ends_with_a_scored_policy(command, monitor, frames):
    run = fit("rho095", [*NOISE, BUDGET], callbacks=[stopper := never_better(monitor)])
    assert run.finished() and run.info()["frames"] == run.metrics()[-1]["frames"] == frames
    assert f"stopped training after {frames} of 2,000 frames" in run.info()["notes"][0] and stopper.strict
    assert scores_of(run)[0]["episodes"] == 10 and run.info()["validation"]["risk"] == 140
    assert rsq.load_policy("run")([0, 0]) in (0, 1) and "stopped by a callback" in command("compare", "run").err


@pytest.mark.parametrize("monitor", ["epsiode/return", "episode/retrun"])
def test_a_mistyped_metric_is_lightnings_own_error(monitor):
    with pytest.raises(RuntimeError, match=f"`{monitor}` which is not available"):
        fit("qr", NOISE, callbacks=[EarlyStopping(monitor)])


class Mine(Callback):
    def __init__(self, stop_at=None, fail_at=None):
        self.rounds, self.gradients, self.stop_at, self.fail_at = 0, 0, stop_at, fail_at

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.gradients += all(each.grad is not None for each in optimizer.param_groups[0]["params"])

    def on_train_batch_end(self, trainer, module, *_):
        self.rounds += 1
        assert self.rounds != self.fail_at
        module.log("mine/rounds", self.rounds)
        self.loss = trainer.callback_metrics["loss/total"]
        trainer.should_stop |= trainer.global_step == self.stop_at

    def on_train_epoch_end(self, trainer, module):
        module.log("mine/epoch", trainer.current_epoch)

    def state_dict(self):
        return {"rounds": self.rounds}

    def load_state_dict(self, state):
        self.rounds = state["rounds"]


def test_a_users_callback_sees_each_step_logs_and_changes_nothing():
    run, plain = (
        fit("rho095", [*SHORT, BUDGET], callbacks=[mine := Mine()]),
        fit("rho095", [*SHORT, BUDGET], out="plain"),
    )
    rows = run.metrics()
    assert mine.gradients == rows[-1]["updates"] == 9 and mine.loss == rows[-1]["loss/total"]
    assert [(row.pop("mine/rounds"), row.pop("mine/epoch")) for row in rows] == [(n + 1, n) for n in range(9)]
    assert rows == plain.metrics()
    assert_same(*(load_tensors(each.policy_file) for each in (run, plain)))


def test_a_users_callback_stops_a_fit_within_an_epoch():
    run = fit("rho095", [*NOISE, BUDGET, "train.frames=1e9", "train.buffer=5000"], callbacks=Mine(stop_at=64))
    assert run.finished() and run.info()["frames"] == 1920
    assert run.info()["validation"]["frames_played"] < 11 * 1920  # a short fit's share, and not a billion frames'


def test_lightnings_own_checkpoints_go_into_the_run():
    run = fit("qr", SHORT, callbacks=[ModelCheckpoint()])
    assert [*Path().iterdir()] == [run.path] and list(run.path.glob("lightning/checkpoints/*.ckpt"))


def test_one_of_them_can_become_the_runs_policy():
    run = fit("rho095", [*SHORT, BUDGET], callbacks=[best := ModelCheckpoint(monitor="updates", mode="min")])
    saved = torch.load(best.best_model_path, weights_only=True)
    before = rsq.load_policy("run").verdict["digest"]
    torch.save(saved["policy"], run.policy_file)
    assert torch.equal(load_tensors(run.policy_file)["state"]["network.bias"], saved["state_dict"]["online.bias"])
    assert rsq.load_policy("run").verdict["digest"] != before and rsq.evaluate("run", episodes=1)["cost_mean"] == 140


def test_a_checkpoint_that_could_never_be_saved_is_an_error():
    with pytest.raises(rsq.InputError, match="never on a clock"):
        fit("qr", SHORT, callbacks=[ModelCheckpoint(train_time_interval=datetime.timedelta(seconds=1))])
    assert not Path("run").exists()
    with pytest.raises(rsq.InputError, match=r"monitors 'loss/totl', which is not logged. Did you mean 'loss/total'"):
        fit("qr", SHORT, callbacks=[ModelCheckpoint(monitor="loss/totl")])


def test_lightnings_warnings_about_a_users_callback_are_shown_and_a_plain_fit_has_none(recwarn):
    fit("qr", SHORT, out="plain")
    assert not [each.message for each in recwarn if "lightning" in each.filename]
    Path("full").mkdir(), Path("full/old.ckpt").touch()
    with pytest.warns(UserWarning, match="exists and is not empty"):
        fit("qr", SHORT, callbacks=[ModelCheckpoint("full")])


def test_a_gpu_that_cannot_be_used_is_not_chosen(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert find_device("auto").type != "cuda"


def test_a_learning_rate_that_a_callback_sets_holds():
    class Slowing(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 3:
                trainer.optimizers[0].param_groups[0]["lr"] = 1e-5

    rates = [row["learning_rate"] for row in fit("qr", SHORT, callbacks=[Slowing()]).metrics()]
    assert min(rates[:3]) == 1e-3 and set(rates[3:]) == {1e-5}


def test_averaged_weights_are_those_that_ship():
    class Noting(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            biases.append(module.online.bias.detach().clone())

    biases, words = [], [*SHORT, "train.checkpoint_seconds=0"]
    run = fit("qr", words, callbacks=[Noting(), EMAWeightAveraging(decay=0.5)])
    average = functools.reduce(lambda average, bias: (average + bias) / 2, biases)
    torch.testing.assert_close(load_tensors(run.policy_file)["state"]["network.bias"], average)
    with pytest.raises(AssertionError):
        fit("qr", words, out="cut", callbacks=[Mine(fail_at=5)])
    with pytest.raises(rsq.InputError, match="cannot join a resumed run"):
        fit("qr", words, out="cut", callbacks=[EMAWeightAveraging()], resume=True)


def test_a_callbacks_state_is_resumed():
    words = [*SHORT, "train.checkpoint_seconds=0"]
    with pytest.raises(AssertionError):
        fit("qr", words, callbacks=[Mine(fail_at=5)])
    run = fit("qr", words, callbacks=[Mine()], resume=True)
    assert [row["mine/rounds"] for row in run.metrics()] == list(range(1, 10))


def test_a_state_that_could_not_be_loaded_stays_out_of_the_checkpoint(capsys):
    class Odd(Callback):
        def state_dict(self):
            return {"folder": Path()}

    (checkpoint,) = fit("qr", SHORT, callbacks=[Odd()]).checkpoints.iterdir()
    assert load_tensors(checkpoint)["callbacks"] == {} and capsys.readouterr().err.count("will lack it") == 1


def test_tensorboard_gets_every_row_and_the_scores_beside_lightnings_other_parts():
    board, callbacks = TensorBoardLogger("board"), [LearningRateMonitor(), ModelCheckpoint("own"), TQDMProgressBar()]
    run = fit("rho095", [*SHORT, BUDGET], loggers=[board, table := CSVLogger("table")], callbacks=callbacks)
    events = EventAccumulator(board.log_dir).Reload()
    logged = {each.step: each.value for each in events.Scalars("loss/total")}
    assert logged == pytest.approx({row["frames"]: row["loss/total"] for row in run.metrics()})
    assert {each.step for each in events.Scalars("lr-Soap")} <= {20, *logged}  # by frames too, from the first round's
    assert events.Scalars("eval/cost_mean")[0].value == scores_of(run)[0]["cost_mean"]
    assert events.Scalars("eval/kept")[0].value == 0 and events.Scalars("eval/risk")[0].value == 140
    assert "beta: 0.95" in Path(board.log_dir, "hparams.yaml").read_text() and list(Path("own").glob("*.ckpt"))
    assert "eval/cost_mean" in Path(table.log_dir, "metrics.csv").read_text() and "lr-Soap" in run.metrics()[0]


@pytest.mark.parametrize("given", [{"callbacks": [EarlyStopping]}, {"loggers": "board"}])
def test_what_is_no_callback_or_logger_is_refused(given):
    with pytest.raises(rsq.InputError, match=r"not an instance of a (Callback|Logger)"):
        fit("qr", SHORT, **given)
    assert not Path("run").exists()


def test_a_fit_in_a_notebook_shows_progress_and_is_interrupted_and_resumed():
    words = [*TINY, "env.steps=100", "eval.env=arena", "train.frames=2e5", "train.frames_per_update=200"]
    kernel, client = start_new_kernel(cwd=Path.cwd())

    def cell(code, interrupt_on=None):
        """What it printed, and its error."""
        sent, text, error = client.execute(code), "", None
        while True:
            try:
                message = client.get_iopub_msg(timeout=120)
            except queue.Empty:
                pytest.fail(text)
            content = message["content"] if message["parent_header"].get("msg_id") == sent else {}
            text, error = text + content.get("text", ""), content if "ename" in content else error
            if interrupt_on and re.search(interrupt_on, text):
                interrupt_on = kernel.interrupt_kernel()
            if content.get("execution_state") == "idle":
                return text, error

    try:
        text, error = cell(f"import rsq; rsq.fit('qr', {words}, 'run')", interrupt_on=r"\rTraining [1-9]\d?% ")
        (shown,) = error["traceback"]
        assert "in a checkpoint" in shown and "resume=True" in shown and not Run("run").finished()
        text, error = cell(f"rsq.fit('qr', {words}, 'run', resume=True)")
        assert error is None and "Resuming run" in text and re.search(r"\rTraining 100% .*return", text)
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    assert Run("run").metrics() == fit("qr", words, out="alone").metrics()

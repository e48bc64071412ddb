"""What the manual starts with `torchrun`."""

import re
import subprocess
import sys

import pytest
import torch
import torch.distributed as dist

from tests.distributed.ranks import environment
from training.advection import UNetAdvection

pytestmark = [
    pytest.mark.skipif(not dist.is_available(), reason="torch has no distributed package"),
    pytest.mark.slow,
]


def torchrun(root, count, *arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    command = [*launcher, "--local-addr=127.0.0.1", f"--nproc-per-node={count}", *arguments]
    result = subprocess.run(
        command, cwd=root, env=environment(), capture_output=True, text=True, timeout=900
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_the_manual_s_script(request, tmp_path):
    root = request.config.rootpath
    blocks = re.findall(r"```py\n(.*?)```", (root / "docs" / "distributed.md").read_text(), re.S)
    (tmp_path / "script.py").write_text("\n".join(blocks))
    assert torchrun(root, 2, tmp_path / "script.py").count("(5, 128, 511)") == 2


def test_the_lightning_config(request, tmp_path):
    """It trains, and its checkpoint loads into the model that is not sharded."""
    changes = {
        "model.L": 20, "data.L": 20, "data.size": 64, "data.held_out": 8, "model.widths": [4, 4],
        "trainer.accelerator": "cpu", "trainer.val_check_interval": 1.0,
        "trainer.logger.save_dir": tmp_path, "trainer.log_every_n_steps": 1,
    }  # fmt: skip
    options = [f"--{name}={value}" for name, value in changes.items()]
    config = "--config=training/configs/advection_sharded.yaml"
    torchrun(request.config.rootpath, 4, "-m", "training", "fit", config, *options)
    (path,) = tmp_path.rglob("last.ckpt")
    checkpoint = torch.load(path, weights_only=True)
    assert checkpoint["global_step"] == 8
    torch.manual_seed(0)
    model = UNetAdvection(20, (4, 4))
    first = model.unet.last.weight.clone()
    model.load_state_dict(checkpoint["state_dict"])
    assert 0 < (model.unet.last.weight - first).abs().max() < 0.1

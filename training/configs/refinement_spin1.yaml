# The package's second pass for vector fields: the entries `refinement.*` of this run's
# denoiser.pt are torch_s2wav/denoising/refinement_spin1.pt.
seed_everything: 0
model:
  class_path: torch_s2wav.lightning.RefinementTraining
  init_args:
    L: 96
    spin: 1
    lr: 0.012
    start: runs/refinement_spin2/version_0/denoiser.pt
    replays: 5
    memory: 128
data:
  class_path: torch_s2wav.lightning.SimulatedSkies
  init_args:
    L: 96
    spin: 1
    size: 500
    held_out: 64
    snr: [-5, 28]
    batch_size: 2
    surveys: true
trainer:
  max_epochs: 1
  log_every_n_steps: 20
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: refinement_spin1
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        save_last: true

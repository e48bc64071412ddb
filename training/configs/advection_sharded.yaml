# The advection U-Net on four processes: two halves of the batch, times two halves of the sphere.
#   torchrun --standalone --nproc-per-node 4 -m training fit --config training/configs/advection_sharded.yaml
seed_everything: 0
model:
  class_path: training.sharded.ShardedAdvection
  init_args:
    L: 64
data:
  class_path: training.advection.AdvectionData
  init_args:
    L: 64
    step: 0.025
    size: 8000
    batch_size: 4
trainer:
  devices: 4
  strategy:
    class_path: lightning.pytorch.strategies.ModelParallelStrategy
    init_args:
      data_parallel_size: 2
      tensor_parallel_size: 2
      save_distributed_checkpoint: false
  max_epochs: 1
  val_check_interval: 0.25
  log_every_n_steps: 10
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: advection_sharded
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        save_last: true

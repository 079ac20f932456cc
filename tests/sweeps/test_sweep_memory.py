"""The memory that a job may have."""

import sys

from mckendrick.sweeps.memory import group_memory


def test_the_limit_of_a_job_holds_for_the_tasks_inside_it(tmp_path):
    files = {
        "proc/self/cgroup": "1:name=systemd:/\n0::/slurm/job_7/task_0\n",
        "sys/fs/cgroup/slurm/memory.max": "9000\n",
        "sys/fs/cgroup/slurm/job_7/memory.max": "4000\n",
        "sys/fs/cgroup/slurm/job_7/task_0/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job_8/memory.max": "1000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert group_memory(tmp_path) == 4000
    assert group_memory(tmp_path / "a system without control groups") == sys.maxsize

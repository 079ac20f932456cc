"""The memory and the CPU time that a job may have."""

import sys

import pytest

from mckendrick.sweeps.cgroups import group_cpus, group_memory

VERSION_2 = {
    "slurm/memory.max": 9000,
    "slurm/job_7/memory.max": 4000,
    "slurm/job_7/task_0/memory.max": "max",
    "slurm/job_8/memory.max": 1000,
    "slurm/job_7/cpu.max": "250000 100000",
    "slurm/job_7/task_0/cpu.max": "max 100000",
}
VERSION_1 = {
    "memory/slurm/job_7/memory.limit_in_bytes": 4000,
    "memory/slurm/job_7/task_0/memory.limit_in_bytes": 9223372036854771712,
    "memory/other/memory.limit_in_bytes": 1000,
    "cpu,cpuacct/slurm/cpu.cfs_quota_us": 150000,
    "cpu,cpuacct/slurm/cpu.cfs_period_us": 50000,
    "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": -1,
    "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
}
CONTAINER = {"memory/memory.limit_in_bytes": 4000, "cpu/cpu.cfs_quota_us": 300000, "cpu/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("1:name=systemd:/\n0::/slurm/job_7/task_0\n", VERSION_2),
        ("5:cpuset:/other\n4:memory:/slurm/job_7/task_0\n3:cpu,cpuacct:/slurm/job_7\n0::/\n", VERSION_1),
        ("4:memory:/docker/1f\n3:cpuacct,cpu:/docker/1f\n", CONTAINER),
    ],
    ids=["version 2", "version 1", "a container on version 1"],
)
def test_the_limits_of_a_job_hold_for_the_tasks_inside_it(groups, files, tmp_path):
    for name, text in ({f"sys/fs/cgroup/{x}": files[x] for x in files} | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    assert (group_memory(tmp_path), group_cpus(tmp_path)) == (4000, 3)


def test_a_system_without_control_groups_has_no_limits(tmp_path):
    assert group_memory(tmp_path) == group_cpus(tmp_path) == sys.maxsize

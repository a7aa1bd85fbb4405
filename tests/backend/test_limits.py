import psutil
import pytest

from jaxga._core import limits

GIB = 2**30
VERSION_2 = {
    "membership": "0::/slurm/job_7/step_0\n",
    "slurm/memory.max": "max",
    "slurm/job_7/memory.max": GIB,
    "slurm/job_7/memory.current": GIB // 2,
    "slurm/job_7/memory.stat": f"anon 5\ninactive_file {GIB // 4}\n",
    "slurm/job_7/cpu.max": "50000 100000",
    "slurm/job_7/step_0/memory.max": "max",
    "slurm/job_7/step_0/cpu.max": "max 100000",
}
VERSION_1 = {
    "membership": "5:memory:/slurm/job_7\n3:cpu,cpuacct:/slurm/job_7\n",
    "memory/slurm/job_7/memory.limit_in_bytes": GIB,
    "memory/slurm/job_7/memory.usage_in_bytes": GIB // 2,
    "memory/slurm/job_7/memory.stat": f"total_inactive_file {GIB // 4}\n",
    "cpu,cpuacct/cpu.cfs_quota_us": -1,
    "cpu,cpuacct/cpu.cfs_period_us": 100000,
    "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": 100000,
    "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
}


@pytest.mark.parametrize("files", [VERSION_2, VERSION_1], ids=["cgroup v2", "cgroup v1"])
def test_the_limits_of_a_nested_group_count_less_what_is_in_use(files, tmp_path, monkeypatch):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n".replace("\n\n", "\n"))
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    assert limits.available_bytes() == min(0.75 * GIB, psutil.virtual_memory().available)
    assert limits.core_count() == 1
    with pytest.raises(MemoryError, match=r"0\.8 GiB is available"):
        limits.require_room(GIB, "this")

#!/bin/bash
# Check scripts/reconstruct.slurm on a real SLURM with Open MPI, as two nodes of this machine.
#
#   apt-get install slurmctld slurmd slurm-client munge openmpi-bin iproute2
#   sudo scripts/check_slurm.sh [VENV]
#
# VENV is an environment with gbc-cli[mpi] to check with. By default one is made, which uses
# Open MPI. One that has the mpich wheel checks the batch script's other launcher, srun.
# The cluster lives in namespaces of its own, where the only network is the loopback interface,
# keeps its state in a temporary folder, and ends with this script. It takes a few minutes.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

start_cluster() {
    ip link set lo up
    ip address add 127.0.0.2/8 dev lo # else getaddrinfo takes IPv4 to be absent
    hostname localhost
    echo "127.0.0.1 localhost node1 node2" >hosts
    mount --bind hosts /etc/hosts

    chmod 755 "$work" # munged wants its socket to be within every user's reach
    mungekey --create --keyfile "$work/munge.key"
    munged --key-file "$work/munge.key" --socket "$work/munge.socket" --pid-file "$work/munge.pid" \
        --log-file "$work/munge.log" --seed-file "$work/munge.seed"

    # MpiDefault stays as it comes, which is none.
    export SLURM_CONF=$work/slurm.conf
    cat >"$SLURM_CONF" <<END
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmctldPidFile=$work/slurmctld.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdSpoolDir=$work/%n
SlurmdPidFile=$work/%n.pid
SlurmdLogFile=$work/%n.log
TmpFS=$work/%n
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName=DEFAULT CPUs=4 RealMemory=2000
NodeName=node1 NodeAddr=127.0.0.1 Port=16001
NodeName=node2 NodeAddr=127.0.0.1 Port=16002
PartitionName=all Nodes=ALL Default=YES
END
    mkdir state node1 node2
    slurmctld
    for node in node1 node2; do
        # With a host name each, the nodes are two machines to gbc and to Open MPI.
        unshare --uts sh -c "hostname $node && slurmd -N $node"
    done
    export OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,tcp
    export OMPI_MCA_btl_tcp_if_include=lo OMPI_MCA_oob_tcp_if_include=lo
    export UCX_TLS=self,sm FI_PROVIDER=shm # for MPICH
    export OMPI_MCA_mpi_yield_when_idle=1 # the nodes share their cores
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    srun --nodes=2 true # waits until both are up
}

# expect NAME DEVICE: the job NAME ran on DEVICE, and gave the values of one process.
expect() {
    python - "$@" <<'END'
import sys
from pathlib import Path

import h5py

name, device = sys.argv[1:]
log = Path(f"{name}.out").read_text()
if device not in log or not Path(f"{name}.h5").exists():
    sys.exit(f"FAILED {name}: expected a tomogram from '{device}', but the log is\n{log}")
found, single = (h5py.File(f"{stem}.h5")["entry/data/data"][...] for stem in (name, "single"))
difference = abs(found - single) / single.max()
print(f"{name}: differs by {difference.mean():.1e} of the peak, and at most {difference.max():.1e}")
if not difference.mean() < 1e-3:
    sys.exit(f"FAILED {name}")
END
}

# at_prompt COMMAND: type a command into the shell of `srun -n 8 --pty bash`.
at_prompt() {
    echo "$1; exit" | script --quiet --command "srun -n 8 --pty bash --norc" /dev/null >>prompt.out
}

wait_for_jobs() {
    while [[ -n $(squeue --noheader) ]]; do sleep 1; done
}

run_checks() {
    local shipped=$root/scripts/reconstruct.slurm
    gbc init --example tiny tiny.yaml >setup.out
    gbc simulate tiny.yaml >>setup.out
    gbc reconstruct tiny.yaml --set output.path=single.h5 >>setup.out

    sbatch --output=nodes.out "$shipped" tiny.yaml --set output.path=nodes.h5
    wait_for_jobs
    expect nodes "2 × CPU"

    sbatch --output=four.out --ntasks-per-node=2 "$shipped" tiny.yaml --set output.path=four.h5
    wait_for_jobs
    expect four "4 × CPU"

    at_prompt "gbc reconstruct tiny.yaml --set output.path=typed.h5 >typed.out 2>&1"
    expect typed "  CPU"

    at_prompt "sbatch -n 1 -o plain.out --wrap 'gbc reconstruct tiny.yaml --set output.path=plain.h5'"
    wait_for_jobs
    expect plain "  CPU"

    at_prompt "sbatch -o nested.out '$shipped' tiny.yaml --set output.path=nested.h5"
    wait_for_jobs
    expect nested "2 × CPU"
    echo "all passed"
}

if [[ ${1:-} == --inside && $$ == 1 ]]; then
    work=$2
    cd "$work"
    export TMPDIR=$work
    (start_cluster; run_checks) &
    (sleep 30m && echo "FAILED: out of time" && false) &
    wait -n
    exit
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
venv=$(realpath "${1:-$work/venv}")
if [[ $# == 0 ]]; then
    python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet "${root}[mpi]"
fi
# When the first process of a PID namespace ends, the kernel ends all the others.
PATH=$venv/bin:$PATH setpriv --pdeathsig KILL \
    unshare --net --uts --pid --fork --kill-child --mount-proc "$BASH" "$0" --inside "$work" &
wait $!

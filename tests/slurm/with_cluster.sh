#!/usr/bin/env bash
# Run a command against a private one-node SLURM on loopback, with two pretend GPUs, and stop it afterwards.
set -euo pipefail
export PATH="$PATH:/usr/sbin"
for program in slurmctld slurmd sbatch munged; do
  command -v "$program" >/dev/null ||
    { echo "$program is missing: apt-get install slurmctld slurmd slurm-client munge" >&2; exit 1; }
done
[ "$(id -u)" = 0 ] || { echo "The test cluster must run as root." >&2; exit 1; }

dir=$(mktemp -d /tmp/slurm.XXXXXX)
export SLURM_CONF="$dir/slurm.conf"
daemons=()
stop() {
  timeout 10 scancel --user=root --signal=KILL 2>/dev/null || true
  kill "${daemons[@]}" 2>/dev/null || true
  wait
  rm -rf "$dir"
}
trap stop EXIT

chmod 755 "$dir"
mkdir "$dir/state" "$dir/spool"
touch "$dir/gpu0" "$dir/gpu1"
(umask 077; head -c 1024 /dev/urandom >"$dir/munge.key")
host=$(hostname -s)
read -r controller_port node_port < <(python3 -c '
import socket
sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(s.getsockname()[1] for s in sockets))')

cat >"$SLURM_CONF" <<EOF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$dir/munge.socket
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MaxArraySize=3
ReturnToService=2
GresTypes=gpu
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000 Gres=gpu:2
PartitionName=test Nodes=$host Default=YES State=UP
EOF
echo "Name=gpu File=$dir/gpu[0-1]" >"$dir/gres.conf"

munged --foreground --force --key-file="$dir/munge.key" --socket="$dir/munge.socket" \
  --pid-file="$dir/munged.pid" --seed-file="$dir/munged.seed" >"$dir/munged.log" 2>&1 &
daemons+=($!)
for _ in $(seq 50); do [ -S "$dir/munge.socket" ] || sleep 0.1; done
slurmctld -D >"$dir/slurmctld.log" 2>&1 &
daemons+=($!)
slurmd -D >"$dir/slurmd.log" 2>&1 &
daemons+=($!)

is_up() { [ "$(timeout 5 sinfo --noheader --format=%T 2>/dev/null)" = idle ]; }
for _ in $(seq 60); do is_up && break; sleep 0.5; done
is_up || { echo "SLURM did not start:" >&2; tail -n 20 "$dir"/*.log >&2; exit 1; }

APG_BENCH_TEST_CLUSTER=1 "$@"

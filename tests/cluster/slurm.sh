#!/usr/bin/env bash
# A Slurm cluster of one node, in a scratch folder and on loopback ports. It needs Debian's slurm-wlm and munge.
#
#   tests/cluster/slurm.sh FOLDER PORT PORT     runs until it is killed; clients need SLURM_CONF=FOLDER/slurm.conf
set -euo pipefail
mkdir -p "$1"/{state,spool}
folder=$(cd "$1" && pwd)
export PATH=$PATH:/usr/sbin SLURM_CONF=$folder/slurm.conf

cat > "$SLURM_CONF" <<CONF
ClusterName=scratch
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$2
SlurmdPort=$3
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
# A requeued job waits until its credential has expired.
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
ReturnToService=2
GresTypes=gpu
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000 Gres=gpu:2
PartitionName=only Nodes=localhost Default=YES
CONF
# Slurm hands out a GPU only if a device file stands for it. Nothing opens these.
printf 'Name=gpu File=%s\n' /dev/null /dev/zero > "$folder/gres.conf"

(umask 077 && head -c 1024 /dev/urandom > "$folder/munge.key")
trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
munged --foreground --force --socket "$folder/munge.socket" --key-file "$folder/munge.key" \
  --pid-file "$folder/munge.pid" --seed-file "$folder/munge.seed" &
until [ -S "$folder/munge.socket" ]; do kill -0 $! && sleep 0.1; done
slurmctld -D &
slurmd -D -N localhost &
wait -n

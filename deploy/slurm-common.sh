# shellcheck shell=bash
# What slurm-sandbox.sh and slurm-cluster.sh share. They set DIR, and then source this.
export SLURM_CONF=$DIR/slurm.conf PATH=$PATH:/usr/sbin

die() { echo "$(basename "$0" .sh): $*" >&2; exit 1; }
# retry SECONDS COMMAND...: poll until COMMAND succeeds.
retry() { local end=$((SECONDS + $1)); shift; until "$@"; do ((SECONDS < end)) || return 1; sleep 0.1; done; }
pid() { cat "$DIR/$1.pid" 2>/dev/null; }
# A pid counts only if its command line names our directory, so stale pid files are harmless.
alive() { local p; p=$(pid "$1") && grep -qsaF "$DIR/" "/proc/$p/cmdline"; }
dead() { ! alive "$1"; }

# Make the directory, and start the munged that every daemon and command authenticates with.
prepare() {
    mkdir -p "$DIR"
    [[ -O $DIR ]] || die "$DIR belongs to another user"
    chmod 711 "$DIR" # munged insists that its socket's directory be searchable
    mkdir -p -m 700 "$DIR/state"
    [[ -f $DIR/munge.key ]] || (umask 077 && head -c 128 /dev/urandom >"$DIR/munge.key")
    alive munged || munged --socket="$DIR/munge.sock" --key-file="$DIR/munge.key" \
        --pid-file="$DIR/munged.pid" --log-file="$DIR/munged.log" --seed-file="$DIR/munged.seed"
}

stop_daemon() {
    if alive "$1"; then
        kill "$(pid "$1")"
        retry 10 dead "$1" || kill -9 "$(pid "$1")"
    fi
    rm -f "$DIR/$1.pid"
}

common_config() {
    cat <<CONF
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$DIR/munge.sock
StateSaveLocation=$DIR/state
SlurmdSpoolDir=$DIR/spool-%n
SlurmctldPidFile=$DIR/slurmctld.pid
SlurmdPidFile=$DIR/slurmd-%n.pid
SlurmctldLogFile=$DIR/slurmctld.log
SlurmdLogFile=$DIR/slurmd-%n.log
# There is no sacct without slurmdbd; finished jobs are listed here instead.
JobCompType=jobcomp/filetxt
JobCompLoc=$DIR/jobs.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
# Schedule by CPU only (--mem is not enforced), and believe the node line, not the hardware.
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=5
CONF
}

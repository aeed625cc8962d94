#!/bin/sh
# Starts a job's master with the Python that runs Ray's workers, which need not be the one on PATH.
# This shell's parent is Ray's job supervisor, and that one's parent is the raylet.
raylet=$(sed -n 's/^PPid:[[:space:]]*//p' "/proc/$PPID/status" 2>/dev/null)
ray_python=$(tr '\0' '\n' 2>/dev/null <"/proc/$raylet/cmdline" | sed -n 's/^--python_worker_command=\([^ ]*\) .*/\1/p')
for python in "$ray_python" python3 python; do
    if "$python" -c 'import scenarist.jobs' 2>/dev/null; then
        exec "$python" -m scenarist.jobs.runner
    fi
done
echo "Scenarist is not installed on the cluster's head node, or is too old to run jobs."
exit 2

"""The work on a kernel that is the same for every device. A `Kernel` goes in, and `ScheduledCode` comes out.

`arithmetic` first fixes each rounding. `schedule` then puts the nodes in order, with the help of `loops`,
in the style that the back end asks for.
"""

"""The fixed parts of every kernel, in LLVM's language: the job queue, copies, threads and XLA's entry point.

XLA calls `@handler`, which runs `@work` in the calling thread. `@work` holds the loop over rounds, whose
states `printer` describes. The queue is one counter that all threads share: the number of the next job.
"""

ALIGNMENT = 128  # of a workspace, in bytes

# Gives each lane of the mask %free the next active job, and writes its number to %jobs. It returns the mask
# of the lanes that got one. %left has the lanes that still wait, and %next is the queue's counter.
TAKE_JOBS = """
define internal i64 @take_jobs(ptr %jobs, ptr %next, ptr %active, i64 %count, i64 %free) #0 {
entry:
  br label %lane
lane:
  %left = phi i64 [%free, %entry], [%left, %take], [%others, %give]
  %got = phi i64 [0, %entry], [%got, %take], [%more, %give]
  %waiting = load atomic i64, ptr %next monotonic, align 8
  %any_job = icmp slt i64 %waiting, %count
  %any_lane = icmp ne i64 %left, 0
  %both = and i1 %any_job, %any_lane
  br i1 %both, label %claim, label %exit
claim:
  %job = atomicrmw add ptr %next, i64 1 monotonic
  %exists = icmp slt i64 %job, %count
  br i1 %exists, label %take, label %exit
take:
  %flag_at = getelementptr i8, ptr %active, i64 %job
  %flag = load i8, ptr %flag_at
  %wanted = icmp ne i8 %flag, 0
  br i1 %wanted, label %give, label %lane
give:
  %index = call i64 @llvm.cttz.i64(i64 %left, i1 true)
  %job_at = getelementptr i64, ptr %jobs, i64 %index
  store i64 %job, ptr %job_at
  %bit = shl i64 1, %index
  %others = xor i64 %left, %bit
  %more = or i64 %got, %bit
  br label %lane
exit:
  ret i64 %got
}"""


def copy_function(width: int, bits: int, inward: bool) -> str:
    """Print a function that copies between slots and an array [owner, row, element], for a mask of lanes.

    Its elements have so many `bits`. `%owners` holds each lane's job or, for a private record, the lane's
    own number. `%rows` is the slot with each lane's row, which is clipped to below `%row_count`.
    `%per_job` is the number of rows that each owner has, or 0 for a table that all share.
    """
    source, target = ("%in_array", "%in_slot") if inward else ("%in_slot", "%in_array")
    return f"""
define internal void @copy_{"in" if inward else "out"}{bits}(ptr %owners, ptr %slots, ptr %array,
    i64 %size, ptr %rows, i64 %row_count, i64 %per_job, i64 %mask) #0 {{
entry:
  %last_row = sub i64 %row_count, 1
  br label %lane
lane:
  %left = phi i64 [%mask, %entry], [%others, %element]
  %none = icmp eq i64 %left, 0
  br i1 %none, label %exit, label %locate
locate:
  %index = call i64 @llvm.cttz.i64(i64 %left, i1 true)
  %below = sub i64 %left, 1
  %others = and i64 %left, %below
  %job_at = getelementptr i64, ptr %owners, i64 %index
  %job = load i64, ptr %job_at
  %row_at = getelementptr i32, ptr %rows, i64 %index
  %short_row = load i32, ptr %row_at
  %long_row = zext i32 %short_row to i64
  %row = call i64 @llvm.umin.i64(i64 %long_row, i64 %last_row)
  %job_row = mul i64 %job, %per_job
  %array_row = add i64 %job_row, %row
  %offset = mul i64 %array_row, %size
  %first_in_array = getelementptr i{bits}, ptr %array, i64 %offset
  %first_in_slot = getelementptr i{bits}, ptr %slots, i64 %index
  br label %element
element:
  %at = phi i64 [0, %locate], [%following, %element]
  %in_array = getelementptr i{bits}, ptr %first_in_array, i64 %at
  %in_slot = getelementptr [{8 * width} x i8], ptr %first_in_slot, i64 %at
  %value = load i{bits}, ptr {source}
  store i{bits} %value, ptr {target}
  %following = add i64 %at, 1
  %goes_on = icmp ult i64 %following, %size
  br i1 %goes_on, label %element, label %lane
exit:
  ret void
}}"""


def thread_function(
    rounds: str, workspace_position: int, workspace_bytes: int, rounds_alone: int, has_pthreads: bool
) -> str:
    """Print `@work`, which each thread runs: it finds and clears its workspace, and then runs rounds.

    If jobs are still waiting after its first rounds, thread n starts the threads 2n + 1 and 2n + 2, as far
    as there are workspaces for them. So a short call never pays for threads, and a long one soon has all.

    Args:
        rounds: The code from the label `refill` on. It leaves by a branch to `next_round` or to `exit`.
        workspace_position: Which of the kernel's return values has the workspaces, one row for each thread.
        workspace_bytes: The size of one workspace.
        rounds_alone: The number of rounds after which a thread starts others.
        has_pthreads: Whether the system has POSIX threads. Without them, one thread does all the work.
    """
    if has_pthreads:
        start = "call i32 @pthread_create(ptr %thread, ptr null, ptr @work, ptr %shared)"
        join = "call i32 @pthread_join(i64 %identity, ptr null)"
    else:
        start, join = "add i32 1, 0", ""  # an error code, as if the thread had failed to start
    return f"""
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(i64, ptr)

define internal void @start_thread(ptr %shared, ptr %thread, i64 %number, i64 %threads) #0 {{
  %has_room = icmp ult i64 %number, %threads
  br i1 %has_room, label %start, label %exit
start:
  %error = {start}
  %failed = icmp ne i32 %error, 0
  br i1 %failed, label %forget, label %exit
forget:
  store i64 0, ptr %thread
  br label %exit
exit:
  ret void
}}

define internal void @join_thread(ptr %thread) #0 {{
  %identity = load i64, ptr %thread
  %exists = icmp ne i64 %identity, 0
  br i1 %exists, label %join, label %exit
join:
  {join}
  br label %exit
exit:
  ret void
}}

define internal ptr @work(ptr %shared) #0 {{
  %rounds_at = alloca i64
  %first_thread = alloca i64
  %second_thread = alloca i64
  store i64 0, ptr %rounds_at
  store i64 0, ptr %first_thread
  store i64 0, ptr %second_thread
  %arguments_at = getelementptr %Shared, ptr %shared, i32 0, i32 2
  %arguments = load ptr, ptr %arguments_at
  %returns_at = getelementptr %Shared, ptr %shared, i32 0, i32 3
  %returns = load ptr, ptr %returns_at
  %begun_at = getelementptr %Shared, ptr %shared, i32 0, i32 1
  %number = atomicrmw add ptr %begun_at, i64 1 monotonic
  %active = call ptr @data(ptr %arguments, i64 0)
  %count = call i64 @length(ptr %arguments, i64 0, i64 0)
  %workspaces = call ptr @data(ptr %returns, i64 {workspace_position})
  %threads = call i64 @length(ptr %returns, i64 {workspace_position}, i64 0)
  %unaligned = getelementptr [{workspace_bytes + ALIGNMENT} x i8], ptr %workspaces, i64 %number
  %address = ptrtoint ptr %unaligned to i64
  %negated = sub i64 0, %address
  %gap = and i64 %negated, {ALIGNMENT - 1}
  %workspace = getelementptr i8, ptr %unaligned, i64 %gap
  call void @llvm.memset.p0.i64(ptr %workspace, i8 0, i64 {workspace_bytes}, i1 false)
{rounds}
next_round:
  %rounds = load i64, ptr %rounds_at
  %more_rounds = add i64 %rounds, 1
  store i64 %more_rounds, ptr %rounds_at
  %is_time = icmp eq i64 %more_rounds, {rounds_alone}
  br i1 %is_time, label %look, label %refill
look:
  %waiting = load atomic i64, ptr %shared monotonic, align 8
  %jobs_wait = icmp slt i64 %waiting, %count
  br i1 %jobs_wait, label %recruit, label %refill
recruit:
  %twice = shl i64 %number, 1
  %first_number = add i64 %twice, 1
  %second_number = add i64 %twice, 2
  call void @start_thread(ptr %shared, ptr %first_thread, i64 %first_number, i64 %threads)
  call void @start_thread(ptr %shared, ptr %second_thread, i64 %second_number, i64 %threads)
  br label %refill
exit:
  call void @join_thread(ptr %first_thread)
  call void @join_thread(ptr %second_thread)
  ret ptr null
}}"""


def entry_point(minor_version: int) -> str:
    """Print the handler that XLA calls, and the functions that read the pointers and shapes of its buffers.

    XLA first calls the handler only to ask which version of the interface it speaks. The structures are
    those of xla/ffi/api/c_api.h.
    """
    return f"""
; What the threads share: the next job, the number of threads begun, and XLA's buffers.
%Shared = type {{ i64, i64, ptr, ptr }}
%List = type {{ i64, ptr, i64, ptr, ptr }}
%Frame = type {{ i64, ptr, ptr, ptr, i32, %List, %List }}
%Buffer = type {{ i64, ptr, i32, ptr, i64, ptr }}
%Extension = type {{ i64, i32, ptr, ptr }}
%Version = type {{ i64, ptr, i32, i32 }}
%Metadata = type {{ i64, %Version, i32 }}

declare i64 @llvm.cttz.i64(i64, i1)
declare i64 @llvm.umin.i64(i64, i64)
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)

define internal ptr @data(ptr %list, i64 %position) #0 {{
  %buffer_at = getelementptr ptr, ptr %list, i64 %position
  %buffer = load ptr, ptr %buffer_at
  %data_at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data_at
  ret ptr %data
}}

define internal i64 @length(ptr %list, i64 %position, i64 %axis) #0 {{
  %buffer_at = getelementptr ptr, ptr %list, i64 %position
  %buffer = load ptr, ptr %buffer_at
  %shape_at = getelementptr %Buffer, ptr %buffer, i32 0, i32 5
  %shape = load ptr, ptr %shape_at
  %length_at = getelementptr i64, ptr %shape, i64 %axis
  %length = load i64, ptr %length_at
  ret i64 %length
}}

define ptr @handler(ptr %frame) #0 {{
entry:
  %shared = alloca %Shared, align 64
  %extension_at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension_at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %run, label %extended
extended:
  %kind_at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind_at
  %asks_for_metadata = icmp eq i32 %kind, 1
  br i1 %asks_for_metadata, label %describe, label %run
describe:
  %metadata_at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata_at
  %version_at = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store %Version {{ i64 24, ptr null, i32 0, i32 {minor_version} }}, ptr %version_at
  %traits_at = getelementptr %Metadata, ptr %metadata, i32 0, i32 2
  store i32 0, ptr %traits_at
  ret ptr null
run:
  %arguments_at = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 4
  %arguments = load ptr, ptr %arguments_at
  %returns_at = getelementptr %Frame, ptr %frame, i32 0, i32 6, i32 4
  %returns = load ptr, ptr %returns_at
  store %Shared zeroinitializer, ptr %shared
  %shared_arguments = getelementptr %Shared, ptr %shared, i32 0, i32 2
  store ptr %arguments, ptr %shared_arguments
  %shared_returns = getelementptr %Shared, ptr %shared, i32 0, i32 3
  store ptr %returns, ptr %shared_returns
  call ptr @work(ptr %shared)
  ret ptr null
}}"""

// SPDX-License-Identifier: MIT
// Sends the UDP flows listed in `flows` to an AF_XDP socket, and every other packet on to the
// kernel. steering.rs, arrival.rs and mirror.rs depend on the layouts here.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_FLOWS 1024
#define MAX_QUEUES 256
#define MAX_SOURCES 10
#define MAX_VLAN_TAGS 2
// The shortest and the longest IPv4 header, in 32-bit words.
#define MIN_IP_WORDS 5
#define MAX_IP_WORDS 15
// "More fragments" and the fragment offset.
#define FRAGMENT_BITS 0x3fff
// A NIC's timestamp is believed only this close to the kernel's TAI.
#define CLOCK_SLACK_NS 5000000
// The room in the mirror's ring for a standard frame, and for a jumbo frame.
#define STANDARD_FRAME 1524
#define JUMBO_FRAME 9220

#ifdef HARDWARE_TIME
extern int bpf_xdp_metadata_rx_timestamp(const struct xdp_md *ctx, __u64 *timestamp) __ksym;
#endif

// A flow's destination.
struct flow_key {
    __be32 address;
    __be16 port;
    __u16 zero;
};

// The senders that a flow admits. With the first at zero, it admits all.
struct flow {
    __be32 sources[MAX_SOURCES];
};

struct vlan_tag {
    __be16 id;
    __be16 inner;
};

// A flow's packets that were not steered.
struct flow_counters {
    __u64 filtered;  // From a sender that the flow does not admit.
    __u64 no_socket; // On a queue that has no socket.
};

// A steered packet, as the mirror's ring has it.
struct copy {
    __u32 length;
    __u8 frame[];
};

// The flows to steer.
struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __uint(max_entries, MAX_FLOWS);
    __type(key, struct flow_key);
    __type(value, struct flow);
} flows SEC(".maps");

// The socket of each of the NIC's queues.
struct {
    __uint(type, BPF_MAP_TYPE_XSKMAP);
    __uint(max_entries, MAX_QUEUES);
    __type(key, __u32);
    __type(value, __u32);
} sockets SEC(".maps");

// Apart from `flows`, so that changing a flow's senders leaves its counts as they are.
struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_HASH);
    __uint(max_entries, MAX_FLOWS);
    __type(key, struct flow_key);
    __type(value, struct flow_counters);
} counters SEC(".maps");

// The ring that steered packets are copied to, while an analyser has put one here.
struct {
    __uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
    __uint(max_entries, 1);
    __type(key, __u32);
    __array(
        values, struct {
            __uint(type, BPF_MAP_TYPE_RINGBUF);
            __uint(max_entries, 65536);
        });
} mirror SEC(".maps");

// The packets that the ring had no room for.
struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, __u64);
} mirror_missed SEC(".maps");

static __always_inline int is_vlan(__be16 type)
{
    return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

static __always_inline int admits(const struct flow *flow, __be32 source)
{
    for (int i = 0; i < MAX_SOURCES && flow->sources[i]; i++)
        if (flow->sources[i] == source)
            return 1;
    return !flow->sources[0];
}

// The time takes the place of the Ethernet addresses, which have done their work. Metadata before
// the packet would need a helper that some drivers and kernels lack.
static __always_inline void stamp_arrival(struct xdp_md *ctx __attribute__((unused)), struct ethhdr *ethernet)
{
    __u64 time = bpf_ktime_get_tai_ns();
    __u8 by_hardware = 0;
#ifdef HARDWARE_TIME
    // The NIC's clock is on TAI only while PTP holds it there, and veth answers 0.
    __u64 nic_time = 0;
    if (!bpf_xdp_metadata_rx_timestamp(ctx, &nic_time) && time - nic_time + CLOCK_SLACK_NS < 2 * CLOCK_SLACK_NS) {
        time = nic_time;
        by_hardware = 1;
    }
#endif
    __builtin_memcpy(ethernet, &time, sizeof(time));
    ethernet->h_source[2] = by_hardware;
}

// `room` must be a constant, since the verifier lets a ring reserve no other size.
static __always_inline int copy_frame(struct xdp_md *ctx, void *ring, __u64 length, __u64 room)
{
    // The verifier of Linux 6.1 learns both bounds only from two plain comparisons.
    barrier_var(length);
    if (length < ETH_HLEN)
        return 0;
    barrier_var(length);
    if (length > room)
        return 0;

    struct copy *copy = bpf_ringbuf_reserve(ring, sizeof(*copy) + room, 0);
    if (!copy)
        return 0;

    copy->length = bpf_xdp_load_bytes(ctx, 0, copy->frame, length) ? 0 : length;
    // The reader polls, and waking it would cost more than the copy.
    bpf_ringbuf_submit(copy, BPF_RB_NO_WAKEUP);
    return 1;
}

static __always_inline void mirror_packet(struct xdp_md *ctx)
{
    __u32 only = 0;
    void *ring = bpf_map_lookup_elem(&mirror, &only);
    if (!ring)
        return;

    __u64 length = bpf_xdp_get_buff_len(ctx);
    int is_copied = length <= STANDARD_FRAME ? copy_frame(ctx, ring, length, STANDARD_FRAME)
                                             : copy_frame(ctx, ring, length, JUMBO_FRAME);
    __u64 *missed = is_copied ? 0 : bpf_map_lookup_elem(&mirror_missed, &only);
    if (missed)
        __sync_fetch_and_add(missed, 1);
}

SEC("xdp.frags")
int grainline_steer(struct xdp_md *ctx)
{
    void *end = (void *)(long)ctx->data_end;
    struct ethhdr *ethernet = (void *)(long)ctx->data;
    void *next = ethernet + 1;
    if (next > end)
        return XDP_PASS;

    // A NIC may have stripped a VLAN tag, or left it.
    __be16 type = ethernet->h_proto;
    for (int i = 0; i < MAX_VLAN_TAGS && is_vlan(type); i++) {
        struct vlan_tag *tag = next;
        next = tag + 1;
        if (next > end)
            return XDP_PASS;
        type = tag->inner;
    }

    struct iphdr *ip = next;
    if (type != bpf_htons(ETH_P_IP) || (void *)(ip + 1) > end)
        return XDP_PASS;
    if (ip->version != 4 || ip->ihl < MIN_IP_WORDS || ip->protocol != IPPROTO_UDP ||
        ip->frag_off & bpf_htons(FRAGMENT_BITS))
        return XDP_PASS;

    // Options are passed a word at a time, since the verifier wants CAP_PERFMON for a variable
    // offset.
    struct udphdr *udp = (void *)(ip + 1);
#pragma unroll
    for (int words = MIN_IP_WORDS; words < MAX_IP_WORDS && words < ip->ihl; words++) {
        udp = (void *)udp + 4;
        barrier_var(udp);
    }
    if ((void *)(udp + 1) > end)
        return XDP_PASS;

    struct flow_key key = {.address = ip->daddr, .port = udp->dest};
    struct flow *flow = bpf_map_lookup_elem(&flows, &key);
    if (!flow)
        return XDP_PASS;

    // Another sender to the same group is not our flow, and may be somebody else's.
    if (!admits(flow, ip->saddr)) {
        struct flow_counters *counted = bpf_map_lookup_elem(&counters, &key);
        if (counted)
            counted->filtered++;
        return XDP_PASS;
    }

    stamp_arrival(ctx, ethernet);
    mirror_packet(ctx);
    int verdict = bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_DROP);
    if (verdict != XDP_REDIRECT) {
        struct flow_counters *counted = bpf_map_lookup_elem(&counters, &key);
        if (counted)
            counted->no_socket++;
    }
    return verdict;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";

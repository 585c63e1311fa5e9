// SPDX-License-Identifier: GPL-2.0
/*
 * What Rust cannot reach: inline functions, macros, and fields whose path
 * depends on the kernel's configuration. Every difference between kernels is
 * here too, behind the AQM_HAS_ macros of Kbuild's probes.
 */

#include <linux/highmem.h>
#include <linux/if_vlan.h>
#include <linux/netfilter.h>
#include <linux/skbuff.h>
#include <linux/tcp.h>
#include <linux/udp.h>
#include <net/gso.h>
#include <net/inet_ecn.h>
#include <net/ipv6.h>
#include <net/netfilter/nf_conntrack.h>
#include <net/pkt_cls.h>
#include <net/pkt_sched.h>

/* Only Rust calls these, through the bindings generated from this file. */
#pragma GCC diagnostic ignored "-Wmissing-prototypes"
#pragma GCC diagnostic ignored "-Wmissing-declarations"

#define AQM_OFFSET(type, field, size)					\
	(offsetof(struct type, field) +					\
	 BUILD_BUG_ON_ZERO(sizeof_field(struct type, field) != (size)))
#define AQM_SKB_OFFSET(field, size) AQM_OFFSET(sk_buff, field, size)

enum {
	AQM_TCA_OPTIONS = TCA_OPTIONS,
	AQM_TC_ACT_CONSUMED = TC_ACT_CONSUMED,
	AQM_SKB_PRIORITY = AQM_SKB_OFFSET(priority, 4),
	AQM_SKB_HASH = AQM_SKB_OFFSET(hash, 4),
	AQM_SKB_MARK = AQM_SKB_OFFSET(mark, 4),
	AQM_SKB_PROTOCOL = AQM_SKB_OFFSET(protocol, 2),
	AQM_SKB_NETWORK_HEADER = AQM_SKB_OFFSET(network_header, 2),
	AQM_CB_PKT_LEN = AQM_OFFSET(qdisc_skb_cb, pkt_len, 4),
#ifdef AQM_HAS_pkt_segs
	AQM_KERNEL_COUNTS_SEGS = 1,
	AQM_CB_PKT_SEGS = AQM_OFFSET(qdisc_skb_cb, pkt_segs, 2),
#else
	/* The count goes in a field that means something only while a BPF filter runs. */
	AQM_KERNEL_COUNTS_SEGS = 0,
	AQM_CB_PKT_SEGS = AQM_OFFSET(qdisc_skb_cb, tc_classid, 2),
#endif
#ifdef TCQ_F_DEQUEUE_DROPS
	AQM_TCQ_F_DEQUEUE_DROPS = TCQ_F_DEQUEUE_DROPS,
#else
	AQM_TCQ_F_DEQUEUE_DROPS = 0,
#endif
};

/* What the kernel crate has no name for. */
enum { AQM_GFP_RETRY_MAYFAIL = (__force unsigned int)__GFP_RETRY_MAYFAIL };

#ifdef AQM_HAS_QDISC_DROP_GENERIC
enum {
	AQM_DROP_GENERIC = QDISC_DROP_GENERIC,
	AQM_DROP_OVERLIMIT = QDISC_DROP_OVERLIMIT,
	AQM_DROP_CONGESTED = QDISC_DROP_CONGESTED,
	AQM_DROP_FLOOD_PROTECTION = QDISC_DROP_FLOOD_PROTECTION,
};

#define aqm_kernel_reason(reason) ((enum qdisc_drop_reason)(reason))
#define aqm_set_drop_reason tcf_set_qdisc_drop_reason
#else
enum { AQM_DROP_GENERIC, AQM_DROP_OVERLIMIT, AQM_DROP_CONGESTED, AQM_DROP_FLOOD_PROTECTION };

static enum skb_drop_reason aqm_kernel_reason(u32 reason)
{
#ifdef AQM_HAS_SKB_DROP_REASON_QDISC_OVERLIMIT
	if (reason == AQM_DROP_OVERLIMIT)
		return SKB_DROP_REASON_QDISC_OVERLIMIT;
	if (reason != AQM_DROP_GENERIC)
		return SKB_DROP_REASON_QDISC_CONGESTED;
#endif
	return SKB_DROP_REASON_QDISC_DROP;
}

#define aqm_set_drop_reason tcf_set_drop_reason
#endif

/* The bytes that each segment of a GSO packet repeats. */
static int aqm_gso_header_len(const struct sk_buff *skb)
{
	unsigned int type = skb_shinfo(skb)->gso_type;
	struct tcphdr copy, *tcp;
	int offset;

	if (!skb->encapsulation && !skb_transport_header_was_set(skb))
		return 0;
	offset = skb->encapsulation ? skb_inner_transport_offset(skb) : skb_transport_offset(skb);
	if (offset < 0)
		return 0;
	if (type & SKB_GSO_UDP_L4)
		return offset + sizeof(struct udphdr);
	if (!(type & (SKB_GSO_TCPV4 | SKB_GSO_TCPV6)))
		return offset;
	tcp = skb_header_pointer(skb, offset, sizeof(copy), &copy);
	return tcp ? offset + __tcp_hdrlen(tcp) : offset;
}

/* At least 1. The count in a packet from a guest or a packet socket cannot be trusted. */
u16 aqm_skb_count_segs(const struct sk_buff *skb)
{
	const struct skb_shared_info *shared = skb_shinfo(skb);
	int segments;

	if (!shared->gso_size)
		return 1;
	segments = shared->gso_segs;
	if (!segments || (shared->gso_type & SKB_GSO_DODGY))
		segments = DIV_ROUND_UP((int)skb->len - aqm_gso_header_len(skb), shared->gso_size);
	return clamp_t(int, segments, 1, U16_MAX);
}

bool aqm_skb_has_l4_hash(const struct sk_buff *skb)
{
	return skb->l4_hash;
}

bool aqm_skb_has_sock_wfree(const struct sk_buff *skb)
{
	return skb->destructor == sock_wfree;
}

u16 aqm_skb_gso_size(const struct sk_buff *skb)
{
	return skb_shinfo(skb)->gso_size;
}

/* Pulling may reallocate the head, which is a bug for a shared packet. */
bool aqm_pskb_may_pull(struct sk_buff *skb, unsigned int len)
{
	return !skb_shared(skb) && pskb_may_pull(skb, len);
}

/* The whole IP header is linear, at offset. */
bool aqm_skb_set_dsfield(struct sk_buff *skb, unsigned int offset, bool is_ipv6, u8 dsfield)
{
	unsigned int end = offset + (is_ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr));
	void *header;

	if ((skb_shared(skb) && skb_cloned(skb)) || skb_try_make_writable(skb, end))
		return false;
	header = skb->data + offset;
	if (!is_ipv6) {
		ipv4_change_dsfield(header, 0, dsfield);
		return true;
	}
	/* No header checksum makes up for the change, so a received packet's sum must. */
	if (skb->ip_summed == CHECKSUM_COMPLETE)
		skb->csum = csum_sub(skb->csum, csum_partial(header, 4, 0));
	ipv6_change_dsfield(header, 0, dsfield);
	if (skb->ip_summed == CHECKSUM_COMPLETE)
		skb->csum = csum_partial(header, 4, skb->csum);
	return true;
}

static void aqm_put_mapped(void *addresses, __be32 source, __be32 destination)
{
	struct in6_addr mapped[2];

	ipv6_addr_set_v4mapped(source, &mapped[0]);
	ipv6_addr_set_v4mapped(destination, &mapped[1]);
	memcpy(addresses, mapped, sizeof(mapped));
}

bool aqm_flow_keys_addresses(const struct flow_keys *keys, void *addresses)
{
	if (keys->control.addr_type == FLOW_DISSECTOR_KEY_IPV4_ADDRS)
		aqm_put_mapped(addresses, keys->addrs.v4addrs.src, keys->addrs.v4addrs.dst);
	else if (keys->control.addr_type == FLOW_DISSECTOR_KEY_IPV6_ADDRS)
		memcpy(addresses, &keys->addrs.v6addrs, sizeof(keys->addrs.v6addrs));
	else
		return false;
	return true;
}

/* The addresses of the connection that the packet carries: in its direction, then in the other. */
bool aqm_nf_ct_attached(const struct sk_buff *skb, __be32 *addresses)
{
#if IS_ENABLED(CONFIG_NF_CONNTRACK)
	enum ip_conntrack_info info;
	const struct nf_conn *ct = nf_ct_get(skb, &info);

	if (ct && !nf_ct_is_template(ct) && nf_ct_l3num(ct) == NFPROTO_IPV4) {
		const struct nf_conntrack_tuple *own = nf_ct_tuple(ct, CTINFO2DIR(info));
		const struct nf_conntrack_tuple *other = nf_ct_tuple(ct, !CTINFO2DIR(info));

		addresses[0] = own->src.u3.ip;
		addresses[1] = own->dst.u3.ip;
		addresses[2] = other->src.u3.ip;
		addresses[3] = other->dst.u3.ip;
		return true;
	}
#endif
	return false;
}

/*
 * Finds the connection of the IPv4 packet in bytes, in the namespace of skb, and gives the addresses
 * of its other direction. The one lookup that does not make the module depend on nf_conntrack takes
 * an sk_buff. It keeps no reference, and reads only the fields below.
 */
bool aqm_nf_ct_lookup(const struct sk_buff *skb, u8 *bytes, unsigned int len, __be32 *addresses)
{
	struct sk_buff probe = { .dev = skb->dev, .head = bytes, .data = bytes, .len = len };
	struct nf_conntrack_tuple other;

	if (!nf_ct_get_tuple_skb(&other, &probe))
		return false;
	addresses[0] = other.src.u3.ip;
	addresses[1] = other.dst.u3.ip;
	return true;
}

void aqm_skb_flow_dissect(const struct sk_buff *skb, struct flow_keys *keys, int offset,
			  bool enters_tunnels)
{
	__skb_flow_dissect(NULL, skb, &flow_keys_dissector, keys, skb->data, skb->protocol, offset,
			   skb_headlen(skb),
			   enters_tunnels ? 0 : FLOW_DISSECTOR_F_STOP_BEFORE_ENCAP);
}

/* Whether the keys are those of an IPv4 packet that has its transport header. */
bool aqm_flow_keys_start_ipv4(const struct flow_keys *keys)
{
	return keys->control.addr_type == FLOW_DISSECTOR_KEY_IPV4_ADDRS &&
	       (keys->control.flags & (FLOW_DIS_IS_FRAGMENT | FLOW_DIS_FIRST_FRAG)) !=
		       FLOW_DIS_IS_FRAGMENT;
}

__be32 aqm_flow_keys_ports(const struct flow_keys *keys)
{
	return keys->ports.ports;
}

struct sk_buff *aqm_skb_gso_segment(struct sk_buff *skb)
{
	return skb_gso_segment(skb, netif_skb_features(skb) & ~NETIF_F_GSO_MASK);
}

void aqm_kfree_skb(struct sk_buff *skb)
{
	kfree_skb(skb);
}

void aqm_consume_skb(struct sk_buff *skb)
{
	consume_skb(skb);
}

void aqm_qdisc_drop_reason(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free,
			   u32 reason)
{
	aqm_set_drop_reason(skb, aqm_kernel_reason(reason));
	qdisc_drop(skb, sch, to_free);
}

void aqm_qdisc_dequeue_drop(struct Qdisc *sch, struct sk_buff *skb, u32 reason)
{
#ifdef TCQ_F_DEQUEUE_DROPS
	qdisc_dequeue_drop(sch, skb, aqm_kernel_reason(reason));
#else
	kfree_skb_reason(skb, aqm_kernel_reason(reason));
#endif
	qdisc_qstats_drop(sch);
}

void aqm___qdisc_drop(struct sk_buff *skb, struct sk_buff **to_free)
{
	__qdisc_drop(skb, to_free);
}

void aqm_rtnl_qdisc_drop(struct sk_buff *skb, struct Qdisc *sch)
{
	rtnl_qdisc_drop(skb, sch);
}

void aqm_bstats_update(struct gnet_stats_basic_sync *bstats, u64 bytes, u64 packets)
{
	_bstats_update(bstats, bytes, packets);
}

void aqm_bstats_set(struct gnet_stats_basic_sync *bstats, u64 bytes, u64 packets)
{
	gnet_stats_basic_sync_init(bstats);
	_bstats_update(bstats, bytes, packets);
}

struct sk_buff *aqm_qdisc_peek_dequeued(struct Qdisc *sch)
{
	return qdisc_peek_dequeued(sch);
}

struct sk_buff *aqm___skb_dequeue(struct sk_buff_head *list)
{
	return __skb_dequeue(list);
}

/*
 * sch_tree_lock() without RTNL. RCU keeps the root alive, and it is replaced
 * only under its own lock, so a second look tells whether it still is the root.
 */
struct Qdisc *aqm_lock_root(struct Qdisc *sch)
{
	rcu_read_lock();
	for (;;) {
		struct Qdisc *root = qdisc_root_sleeping(sch);

		spin_lock_bh(qdisc_lock(root));
		if (root == qdisc_root_sleeping(sch))
			return root;
		spin_unlock_bh(qdisc_lock(root));
	}
}

void aqm_unlock_root(struct Qdisc *root)
{
	spin_unlock_bh(qdisc_lock(root));
	rcu_read_unlock();
}

/* qdisc_lookup() of its parent, which is not exported. NULL if it has none. */
struct Qdisc *aqm_qdisc_parent(const struct Qdisc *sch)
{
	struct net_device *dev = qdisc_dev(sch);
	struct Qdisc *parent = rtnl_dereference(dev->qdisc);
	u32 handle = TC_H_MAJ(sch->parent);

	if (sch->parent == TC_H_ROOT)
		return NULL;
	if (parent->handle == handle)
		return parent;
	hash_for_each_possible(dev->qdisc_hash, parent, hash, handle)
		if (parent->handle == handle)
			return parent;
	return NULL;
}

/* Whether the calling task may administer the device. Being refused is normal, so it is not audited. */
bool aqm_task_is_net_admin(const struct Qdisc *sch)
{
	return ns_capable_noaudit(dev_net(qdisc_dev(sch))->user_ns, CAP_NET_ADMIN);
}

/*
 * Whether the message is for one socket alone, whose opener may administer the device. Only a
 * dump's message has its socket yet: any other goes to all who listen to RTNLGRP_TC.
 */
bool aqm_is_for_net_admin(const struct Qdisc *sch, const struct sk_buff *message)
{
	const struct sock *sk = message->sk;

	return sk && sk->sk_socket && sk->sk_socket->file &&
	       file_ns_capable(sk->sk_socket->file, dev_net(qdisc_dev(sch))->user_ns, CAP_NET_ADMIN);
}

struct sk_buff *aqm_dump_message(const struct gnet_dump *dump)
{
	return dump->skb;
}

pid_t aqm_current_pid(void)
{
	return task_pid_nr(current);
}

void aqm_cond_resched(void)
{
	cond_resched();
}

unsigned int aqm_dev_mtu(const struct Qdisc *sch)
{
	return READ_ONCE(qdisc_dev(sch)->mtu);
}

unsigned int aqm_dev_hard_header_len(const struct Qdisc *sch)
{
	return qdisc_dev(sch)->hard_header_len;
}

unsigned int aqm_dev_num_tx_queues(const struct Qdisc *sch)
{
	return qdisc_dev(sch)->num_tx_queues;
}

/* At least 1. */
unsigned int aqm_dev_real_num_tx_queues(const struct Qdisc *sch)
{
	return max(READ_ONCE(qdisc_dev(sch)->real_num_tx_queues), 1U);
}

u64 aqm_total_memory(void)
{
	return (u64)(totalram_pages() - totalhigh_pages()) << PAGE_SHIFT;
}

s64 aqm_atomic64_read(const atomic64_t *value)
{
	return atomic64_read(value);
}

bool aqm_atomic64_try_cmpxchg_relaxed(atomic64_t *value, s64 *old, s64 new)
{
	return atomic64_try_cmpxchg_relaxed(value, old, new);
}

/* An instance has its root's handle, which is the one that skb->priority names. */
struct Qdisc *aqm_mq_create_instance(struct Qdisc *root, unsigned int queue,
				     const struct Qdisc_ops *ops, struct netlink_ext_ack *extack)
{
	struct Qdisc *sch = qdisc_create_dflt(netdev_get_tx_queue(qdisc_dev(root), queue), ops,
					      TC_H_MAKE(root->handle, queue + 1), extack);

	if (sch) {
		sch->handle = root->handle;
		sch->flags |= TCQ_F_ONETXQUEUE | TCQ_F_NOPARENT;
	}
	return sch;
}

bool aqm_mq_is_spare(const struct Qdisc *instance)
{
	return TC_H_MIN(instance->parent) > aqm_dev_real_num_tx_queues(instance);
}

void aqm_mq_log_no_memory(const struct Qdisc *root)
{
	net_notice_ratelimited("%s: %s has no memory for the tables of new queues; change it to try again\n",
			       qdisc_dev(root)->name, root->ops->id);
}

/* The queue gets a reference of its own. */
void aqm_mq_attach_instance(struct Qdisc *sch)
{
	qdisc_refcount_inc(sch);
	qdisc_put(dev_graft_qdisc(sch->dev_queue, sch));
}

void aqm_mq_sum_stats(struct Qdisc *root, struct Qdisc *const *instances, unsigned int count)
{
	struct gnet_stats_basic_sync bstats;
	struct gnet_stats_queue qstats = {};
	unsigned int qlen = 0;

	gnet_stats_basic_sync_init(&bstats);
	while (count--) {
		struct Qdisc *sch = instances[count];

		gnet_stats_add_basic(&bstats, NULL, &sch->bstats, true);
		gnet_stats_add_queue(&qstats, NULL, &sch->qstats);
		qlen += READ_ONCE(sch->q.qlen);
	}
	spin_lock_bh(qdisc_lock(root));
	u64_stats_set(&root->bstats.bytes, u64_stats_read(&bstats.bytes));
	u64_stats_set(&root->bstats.packets, u64_stats_read(&bstats.packets));
	root->qstats = qstats;
	WRITE_ONCE(root->q.qlen, qlen);
	spin_unlock_bh(qdisc_lock(root));
}

/* tcf_block_get() that calls set_head(head, sch) whenever the first filter changes. */
int aqm_tcf_block_get_notifying(struct tcf_block **block, struct Qdisc *sch,
				void (*set_head)(struct tcf_proto *, void *),
				struct netlink_ext_ack *extack)
{
	struct tcf_block_ext_info info = {
		.chain_head_change = set_head,
		.chain_head_change_priv = sch,
	};

	return tcf_block_get_ext(block, sch, &info, extack);
}

void aqm_rcu_assign_filters(struct tcf_proto __rcu **filters, struct tcf_proto *head)
{
	rcu_assign_pointer(*filters, head);
}

/* TC_ACT_REDIRECT is left to the caller, which drops such a packet. */
int aqm_tcf_classify(struct sk_buff *skb, struct tcf_proto __rcu **filters, u32 *classid)
{
	struct tcf_result res = {};
	int action = tcf_classify(skb, NULL, rcu_dereference_bh(*filters), &res, false);

	*classid = res.classid;
	return action;
}

bool aqm_tc_qdisc_stats_dump(struct Qdisc *sch, unsigned long cl, struct qdisc_walker *arg)
{
	return tc_qdisc_stats_dump(sch, cl, arg);
}

void aqm_set_err_msg(struct netlink_ext_ack *extack, const char *text, int len)
{
	NL_SET_ERR_MSG_FMT(extack, "%.*s", len, text);
}

#ifdef CONFIG_KUNIT
struct netdev_queue *aqm_loopback_queue(void)
{
	return netdev_get_tx_queue(init_net.loopback_dev, 0);
}

struct sk_buff *aqm_alloc_loopback_skb(unsigned int len)
{
	return __netdev_alloc_skb(init_net.loopback_dev, len, GFP_KERNEL);
}

void aqm_skb_set_protocol(struct sk_buff *skb, __be16 protocol)
{
	skb->protocol = protocol;
}

void aqm_skb_reset_mac_header(struct sk_buff *skb)
{
	skb_reset_mac_header(skb);
}

void aqm_skb_set_network_header(struct sk_buff *skb, int offset)
{
	skb_set_network_header(skb, offset);
}

void aqm_skb_partial_csum_set(struct sk_buff *skb, u16 start, u16 offset)
{
	skb_partial_csum_set(skb, start, offset);
}

struct skb_shared_info *aqm_skb_shinfo(struct sk_buff *skb)
{
	return skb_shinfo(skb);
}

struct sk_buff *aqm_skb_clone(struct sk_buff *skb)
{
	return skb_clone(skb, GFP_KERNEL);
}
#endif

// SPDX-License-Identifier: GPL-2.0
/*
 * What Rust cannot reach: inline functions, macros, and fields whose path
 * depends on the kernel's configuration. Each wrapper is one statement.
 */

#include <linux/if_vlan.h>
#include <linux/skbuff.h>
#include <net/gso.h>
#include <net/inet_ecn.h>
#include <net/pkt_cls.h>
#include <net/pkt_sched.h>

/* Only Rust calls these, through the bindings generated from this file. */
#pragma GCC diagnostic ignored "-Wmissing-prototypes"
#pragma GCC diagnostic ignored "-Wmissing-declarations"

enum {
	AQM_TCA_OPTIONS = TCA_OPTIONS,
	AQM_ECN_MASK = INET_ECN_MASK,
};

u32 aqm_skb_priority(const struct sk_buff *skb)
{
	return skb->priority;
}

u16 aqm_skb_gso_size(const struct sk_buff *skb)
{
	return skb_shinfo(skb)->gso_size;
}

int aqm_skb_network_offset(const struct sk_buff *skb)
{
	return skb_network_offset(skb);
}

bool aqm_skb_shared(const struct sk_buff *skb)
{
	return skb_shared(skb);
}

bool aqm_skb_cloned(const struct sk_buff *skb)
{
	return skb_cloned(skb);
}

int aqm_skb_get_dsfield(struct sk_buff *skb)
{
	return skb_get_dsfield(skb);
}

int aqm_skb_try_make_writable(struct sk_buff *skb, unsigned int len)
{
	return skb_try_make_writable(skb, len);
}

int aqm_INET_ECN_set_ce(struct sk_buff *skb)
{
	return INET_ECN_set_ce(skb);
}

bool aqm_skb_has_vlan_header(const struct sk_buff *skb)
{
	return eth_type_vlan(skb->protocol);
}

bool aqm_skb_flow_dissect(const struct sk_buff *skb, struct flow_keys *keys, int offset)
{
	return __skb_flow_dissect(NULL, skb, &flow_keys_dissector, keys, skb->data, skb->protocol,
				  offset, skb_headlen(skb), 0);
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
			   enum qdisc_drop_reason reason)
{
	qdisc_drop_reason(skb, sch, to_free, reason);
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

struct sk_buff *aqm_qdisc_peek_dequeued(struct Qdisc *sch)
{
	return qdisc_peek_dequeued(sch);
}

struct sk_buff *aqm___skb_dequeue(struct sk_buff_head *list)
{
	return __skb_dequeue(list);
}

void aqm_sch_tree_lock(struct Qdisc *sch)
{
	sch_tree_lock(sch);
}

void aqm_sch_tree_unlock(struct Qdisc *sch)
{
	sch_tree_unlock(sch);
}

struct Qdisc *aqm_dev_root_qdisc(const struct Qdisc *sch)
{
	return rtnl_dereference(qdisc_dev(sch)->qdisc);
}

unsigned int aqm_dev_mtu(const struct Qdisc *sch)
{
	return READ_ONCE(qdisc_dev(sch)->mtu);
}

unsigned int aqm_dev_hard_header_len(const struct Qdisc *sch)
{
	return qdisc_dev(sch)->hard_header_len;
}

struct tcf_proto *aqm_rcu_dereference_filters(struct tcf_proto __rcu **filters)
{
	return rcu_dereference_bh(*filters);
}

/* Kernels that lack tcf_classify_qdisc() leave TC_ACT_REDIRECT to the caller, as this does. */
int aqm_tcf_classify(struct sk_buff *skb, const struct tcf_proto *tp, struct tcf_result *res)
{
	return tcf_classify(skb, NULL, tp, res, false);
}

u32 aqm_tcf_result_classid(const struct tcf_result *res)
{
	return res->classid;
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

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_flow.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_mbuf.h>
#include <rte_memory.h>

/* Macros and unions that bindgen cannot express the same way for every DPDK release. */

static inline int tailcast_errno(void) { return rte_errno; }

static inline int tailcast_log_to_stderr(void) { return rte_openlog_stream(stderr); }

static inline uint8_t *tailcast_mbuf_data(struct rte_mbuf *mbuf) { return rte_pktmbuf_mtod(mbuf, uint8_t *); }

static inline uint16_t tailcast_mbuf_len(const struct rte_mbuf *mbuf) { return mbuf->data_len; }

static inline void tailcast_mbuf_set_len(struct rte_mbuf *mbuf, uint16_t len)
{
	mbuf->data_len = len;
	mbuf->pkt_len = len;
}

static const uint64_t TAILCAST_RSS_ALL = RTE_ETH_RSS_IP | RTE_ETH_RSS_UDP;
static const uint64_t TAILCAST_RSS_UDP_4 = RTE_ETH_RSS_NONFRAG_IPV4_UDP;
static const uint64_t TAILCAST_RSS_UDP_6 = RTE_ETH_RSS_NONFRAG_IPV6_UDP;
static const uint64_t TAILCAST_TX_SEGMENTS = RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
static const uint64_t TAILCAST_TX_CHECKSUM = RTE_ETH_TX_OFFLOAD_UDP_CKSUM;
static const uint64_t TAILCAST_RX_CHECKSUM = RTE_ETH_RX_OFFLOAD_UDP_CKSUM;
static const uint64_t TAILCAST_RX_VLAN_FILTER = RTE_ETH_RX_OFFLOAD_VLAN_FILTER;

/* What the device has found out about a frame, in one call. */
struct tailcast_arrival {
	uint16_t vlan;
	bool is_stripped;
	bool is_checksum_good;
	bool is_checksum_bad;
};

static inline struct tailcast_arrival tailcast_mbuf_arrival(const struct rte_mbuf *mbuf)
{
	uint64_t checksum = mbuf->ol_flags & RTE_MBUF_F_RX_L4_CKSUM_MASK;

	return (struct tailcast_arrival){
		.vlan = mbuf->vlan_tci & 0xfff,
		.is_stripped = (mbuf->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED) != 0,
		/* With NONE the device vouches for the bytes, though not for the field. */
		.is_checksum_good = checksum == RTE_MBUF_F_RX_L4_CKSUM_GOOD || checksum == RTE_MBUF_F_RX_L4_CKSUM_NONE,
		.is_checksum_bad = checksum == RTE_MBUF_F_RX_L4_CKSUM_BAD,
	};
}

/* Has the device fill in a frame's UDP checksum. False if its driver refuses the frame. */
static inline bool tailcast_mbuf_offload(uint16_t port, uint16_t queue, struct rte_mbuf *mbuf, uint8_t link_bytes,
		bool is_ipv6)
{
	mbuf->l2_len = link_bytes;
	mbuf->l3_len = is_ipv6 ? sizeof(struct rte_ipv6_hdr) : sizeof(struct rte_ipv4_hdr);
	mbuf->ol_flags |= RTE_MBUF_F_TX_UDP_CKSUM | (is_ipv6 ? RTE_MBUF_F_TX_IPV6 : RTE_MBUF_F_TX_IPV4);
	return rte_eth_tx_prepare(port, queue, &mbuf, 1) == 1;
}

/* Whether the link is up. Its speed is 0 if that is not known. */
static inline bool tailcast_link(uint16_t port, uint32_t *mbps)
{
	struct rte_eth_link link;

	if (rte_eth_link_get_nowait(port, &link) != 0)
		return false;
	*mbps = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return link.link_status == RTE_ETH_LINK_UP;
}

static inline int tailcast_isolate(uint16_t port)
{
	struct rte_flow_error error;

	return rte_flow_isolate(port, 1, &error);
}

static inline int tailcast_forget_rules(uint16_t port)
{
	struct rte_flow_error error;

	return rte_flow_flush(port, &error);
}

/* Sends the datagrams for one UDP port to one queue. `mac` may be null, `vlan` 0, and `ip` has 4 or 16 bytes. */
static inline int tailcast_steer(uint16_t port, const uint8_t *mac, uint16_t vlan, const uint8_t *ip, bool is_ipv6,
		uint16_t udp_port, uint16_t queue)
{
	struct rte_flow_item_eth eth[2] = {0};
	struct rte_flow_item_vlan tag[2] = {0};
	struct rte_flow_item_ipv4 ipv4[2] = {0};
	struct rte_flow_item_ipv6 ipv6[2] = {0};
	struct rte_flow_item_udp udp[2] = {0};
	struct rte_flow_item pattern[5] = {{.type = RTE_FLOW_ITEM_TYPE_ETH}}, *item = pattern;
	struct rte_flow_action_queue target = {.index = queue};
	struct rte_flow_action actions[2] = {{.type = RTE_FLOW_ACTION_TYPE_QUEUE, .conf = &target}};
	struct rte_flow_attr attributes = {.ingress = 1};
	struct rte_flow_error error;

	if (mac) {
		memcpy(&eth[0].hdr.dst_addr, mac, RTE_ETHER_ADDR_LEN);
		memset(&eth[1].hdr.dst_addr, 0xff, RTE_ETHER_ADDR_LEN);
		*item = (struct rte_flow_item){.type = RTE_FLOW_ITEM_TYPE_ETH, .spec = eth, .mask = eth + 1};
	}
	if (vlan) {
		tag[0].hdr.vlan_tci = rte_cpu_to_be_16(vlan);
		tag[1].hdr.vlan_tci = rte_cpu_to_be_16(0xfff);
		*++item = (struct rte_flow_item){.type = RTE_FLOW_ITEM_TYPE_VLAN, .spec = tag, .mask = tag + 1};
	}
	if (is_ipv6) {
		memcpy(&ipv6[0].hdr.dst_addr, ip, 16);
		memset(&ipv6[1].hdr.dst_addr, 0xff, 16);
		*++item = (struct rte_flow_item){.type = RTE_FLOW_ITEM_TYPE_IPV6, .spec = ipv6, .mask = ipv6 + 1};
	} else {
		memcpy(&ipv4[0].hdr.dst_addr, ip, 4);
		memset(&ipv4[1].hdr.dst_addr, 0xff, 4);
		*++item = (struct rte_flow_item){.type = RTE_FLOW_ITEM_TYPE_IPV4, .spec = ipv4, .mask = ipv4 + 1};
	}
	udp[0].hdr.dst_port = rte_cpu_to_be_16(udp_port);
	udp[1].hdr.dst_port = 0xffff;
	*++item = (struct rte_flow_item){.type = RTE_FLOW_ITEM_TYPE_UDP, .spec = udp, .mask = udp + 1};
	return rte_flow_create(port, &attributes, pattern, actions, &error) ? 0 : -(rte_errno ? rte_errno : ENOTSUP);
}

static inline bool tailcast_iova_is_virtual(void) { return rte_eal_iova_mode() == RTE_IOVA_VA; }

/* A count of the mbufs that are attached to some memory, and of one holder more, so that DPDK never frees it. */

static inline void tailcast_never_called(void *address, void *opaque) { (void)address, (void)opaque; }

static inline void tailcast_attached_init(struct rte_mbuf_ext_shared_info *attached)
{
	attached->free_cb = tailcast_never_called;
	rte_mbuf_ext_refcnt_set(attached, 1);
}

static inline uint16_t tailcast_attached_count(const struct rte_mbuf_ext_shared_info *attached)
{
	return rte_mbuf_ext_refcnt_read(attached) - 1;
}

/* Makes a frame of the first `len` bytes of `first`, then `body` where it lies, and then a copy of `trailer`. */
static inline bool tailcast_mbuf_chain(struct rte_mbuf *first, uint16_t len, const uint8_t *body, uint16_t body_len,
		const uint8_t *trailer, uint16_t trailer_len, struct rte_mbuf_ext_shared_info *attached)
{
	struct rte_mbuf *rest[2];

	if (rte_pktmbuf_alloc_bulk(first->pool, rest, 2) != 0)
		return false;
	/* Only this thread's calls to the driver free these mbufs, so the count needs no locked instruction. */
	rte_mbuf_ext_refcnt_set(attached, rte_mbuf_ext_refcnt_read(attached) + 1);
	rte_pktmbuf_attach_extbuf(rest[0], (void *)(uintptr_t)body, (rte_iova_t)(uintptr_t)body, body_len, attached);
	rest[0]->data_len = body_len;
	rest[0]->next = rest[1];
	memcpy(rte_pktmbuf_mtod(rest[1], void *), trailer, trailer_len);
	rest[1]->data_len = trailer_len;
	first->data_len = len;
	first->pkt_len = (uint32_t)len + body_len + trailer_len;
	first->nb_segs = 3;
	first->next = rest[0];
	return true;
}

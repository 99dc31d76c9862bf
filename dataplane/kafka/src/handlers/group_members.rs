//! Joining a group, staying in it and leaving it.

use super::caller::Caller;
use crate::{
    code::{Code, Failure},
    messages::{Header, groups::*},
};
use std::time::Duration;
use tailcast_api::group::{self, Blob, Join, Joined, Leave, MemberId, Protocol};

/// A rebalance ends sooner than this, by its members' own timeouts. If it does not, the client joins again.
const REBALANCE_WAIT: Duration = Duration::from_secs(3600);
/// The first versions in which a client can be told its id first, and told not to assign.
const ID_FIRST_FROM: i16 = 4;
const SKIP_ASSIGNMENT_FROM: i16 = 9;
/// The first version that names several members.
const LEAVE_MANY_FROM: i16 = 3;

pub fn member(id: String, instance: Option<String>, generation: i32) -> group::Caller {
    group::Caller { member: MemberId { id, instance }, round: generation }
}

pub async fn join(caller: &Caller, request: JoinGroup, header: &Header) -> JoinGroupResponse {
    let protocols = request
        .protocols
        .into_iter()
        .map(|it| Protocol { name: it.name, subscription: Blob(it.bytes.into()) });
    let session_timeout_ms = request.session_timeout_ms.max(0) as u32;
    let join = Join {
        member: MemberId { id: request.member.clone(), instance: request.instance },
        client: header.client.clone(),
        host: format!("/{}", caller.address),
        session_timeout_ms,
        rebalance_timeout_ms: request.rebalance_timeout_ms.try_into().unwrap_or(session_timeout_ms),
        protocol_type: request.protocol_type,
        protocols: protocols.collect(),
        wants_id_first: header.version >= ID_FIRST_FROM,
        can_skip_assignment: header.version >= SKIP_ASSIGNMENT_FROM,
    };
    let joined_member = |(MemberId { id, instance }, subscription): (_, Blob)| JoinedMember {
        member: id,
        instance,
        subscription: subscription.0.into(),
    };
    match caller.group_waiting(&request.group, join, REBALANCE_WAIT).await {
        Err(failure) => {
            JoinGroupResponse { code: failure.code, member: request.member, ..Default::default() }
        }
        Ok(Joined::Id(member)) => {
            JoinGroupResponse { code: Code::MEMBER_ID_REQUIRED, member, ..Default::default() }
        }
        Ok(Joined::Round(round)) => JoinGroupResponse {
            generation: round.number,
            protocol_type: Some(round.protocol_type),
            protocol: round.protocol.clone(),
            nullable_protocol: Some(round.protocol),
            leader: round.leader,
            skips_assignment: round.skips_assignment,
            member: round.member,
            members: round.members.into_iter().map(joined_member).collect(),
            ..Default::default()
        },
    }
}

pub fn refuse_newer_protocol(
    caller: &Caller,
    request: &ConsumerGroupHeartbeat,
) -> ConsumerGroupHeartbeatResponse {
    let failure =
        Code::UNSUPPORTED_VERSION.because("Tailcast has classic groups only; set `group.protocol=classic`");
    let code = caller.report(&format!("join group {:?}", request.group), &failure);
    ConsumerGroupHeartbeatResponse { code, message: Some(failure.text), ..Default::default() }
}

pub async fn sync(caller: &Caller, request: SyncGroup) -> SyncGroupResponse {
    let sync = group::Sync {
        caller: member(request.member, request.instance, request.generation),
        protocol_type: request.protocol_type,
        protocol: request.protocol,
        assignments: request.assignments.into_iter().map(|it| (it.name, Blob(it.bytes.into()))).collect(),
    };
    match caller.group_waiting(&request.group, sync, REBALANCE_WAIT).await {
        Err(failure) => SyncGroupResponse { code: failure.code, ..Default::default() },
        Ok(synced) => SyncGroupResponse {
            protocol_type: Some(synced.protocol_type),
            protocol: Some(synced.protocol),
            assignment: synced.assignment.0.into(),
            ..Default::default()
        },
    }
}

pub async fn heartbeat(caller: &Caller, request: Heartbeat) -> HeartbeatResponse {
    let heartbeat = group::Heartbeat {
        caller: member(request.member, request.instance, request.generation),
        is_held: false,
    };
    HeartbeatResponse { code: Code::of(&caller.group(&request.group, heartbeat).await), ..Default::default() }
}

pub async fn leave(caller: &Caller, request: LeaveGroup, version: i16) -> LeaveGroupResponse {
    let members: Vec<MemberId> = match version {
        LEAVE_MANY_FROM.. => {
            request.members.into_iter().map(|it| MemberId { id: it.member, instance: it.instance }).collect()
        }
        _ => vec![MemberId { id: request.member, instance: None }],
    };
    let results = caller.group(&request.group, Leave(members.clone())).await;
    let code = Code::of(&results);
    let left = members.into_iter().zip(results.unwrap_or_default()).map(|(member, result)| LeftMember {
        member: member.id,
        instance: member.instance,
        code: Code::of(&result.map_err(Failure::from)),
    });
    let members: Vec<LeftMember> = left.collect();
    let code = members.first().filter(|_| version < LEAVE_MANY_FROM).map_or(code, |only| only.code);
    LeaveGroupResponse { code, members, ..Default::default() }
}

//! Listing, describing and deleting groups.

use super::caller::{Caller, operation};
use crate::{
    code::{Code, text_of},
    messages::{cluster::NOT_ASKED, groups::*},
};
use std::collections::BTreeSet;
use tailcast_api::group::{Delete, Describe, GroupState, List, MemberDescription};

const CLASSIC: &str = "classic";
/// The state of a group that does not exist. From this version on, that is an error as well.
const DEAD: &str = "Dead";
const NOT_FOUND_FROM: i16 = 6;

fn name_of(state: GroupState) -> &'static str {
    match state {
        GroupState::Empty => "Empty",
        GroupState::Joining => "PreparingRebalance",
        GroupState::Assigning => "CompletingRebalance",
        GroupState::Stable => "Stable",
    }
}

/// A client asks every broker and joins the lists, so only the one that stands for the coordinator has any.
pub async fn list(caller: &Caller, request: &ListGroups) -> ListGroupsResponse {
    if caller.broker.endpoints().first().is_some_and(|first| first.node != caller.broker.settings.node) {
        return ListGroupsResponse::default();
    }
    let Ok(groups) = caller.group("", List).await else {
        return ListGroupsResponse { code: Code::COORDINATOR_NOT_AVAILABLE, ..Default::default() };
    };
    let passes = |filter: &[String], word: &str| {
        filter.is_empty() || filter.iter().any(|it| it.eq_ignore_ascii_case(word))
    };
    let wanted = groups
        .into_iter()
        .filter(|it| passes(&request.states, name_of(it.state)) && passes(&request.types, CLASSIC));
    let listed = wanted.map(|it| ListedGroup {
        group: it.name,
        protocol_type: it.protocol_type,
        state: name_of(it.state).into(),
        group_type: CLASSIC.into(),
    });
    ListGroupsResponse { groups: listed.collect(), ..Default::default() }
}

pub async fn describe(caller: &Caller, request: DescribeGroups, version: i16) -> DescribeGroupsResponse {
    let operations = if request.wants_operations {
        operation::READ | operation::DELETE | operation::DESCRIBE
    } else {
        NOT_ASKED
    };
    let described_member = |it: MemberDescription| DescribedMember {
        member: it.member.id,
        instance: it.member.instance,
        client: it.client,
        host: it.host,
        subscription: it.subscription.0.into(),
        assignment: it.assignment.0.into(),
    };
    let mut response = DescribeGroupsResponse::default();
    let mut seen = BTreeSet::new();
    for group in request.groups {
        if !seen.insert(group.clone()) {
            continue;
        }
        let result = caller.group(&group, Describe).await;
        let described = DescribedGroup {
            code: Code::of(&result),
            message: text_of(&result),
            group,
            operations,
            ..Default::default()
        };
        response.groups.push(match result {
            Ok(it) => DescribedGroup {
                state: name_of(it.state).into(),
                protocol_type: it.protocol_type,
                protocol: it.protocol,
                members: it.members.into_iter().map(described_member).collect(),
                ..described
            },
            Err(_) if described.code != Code::GROUP_ID_NOT_FOUND => described,
            Err(_) if version >= NOT_FOUND_FROM => DescribedGroup { state: DEAD.into(), ..described },
            Err(_) => DescribedGroup { state: DEAD.into(), code: Code::NONE, ..described },
        });
    }
    response
}

pub async fn delete(caller: &Caller, request: DeleteGroups) -> DeleteGroupsResponse {
    let mut response = DeleteGroupsResponse::default();
    for group in request.groups {
        response.groups.push(DeletedGroup { code: Code::of(&caller.group(&group, Delete).await), group });
    }
    response
}
